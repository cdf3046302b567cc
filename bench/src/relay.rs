//! A link with a delay in it, on loopback.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
        mpsc,
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;

/// A port that leads to another. It lasts as long as the benchmark.
pub(crate) struct Relay {
    pub(crate) port: u16,
    counts: Arc<Counts>,
}

#[derive(Default)]
struct Counts {
    reads: AtomicUsize,
    sent: AtomicUsize,
}

impl Relay {
    /// How many GET and HEAD requests have passed.
    pub(crate) fn reads(&self) -> usize {
        self.counts.reads.load(Relaxed)
    }

    /// How many bytes clients have sent.
    pub(crate) fn sent(&self) -> usize {
        self.counts.sent.load(Relaxed)
    }
}

/// Adds `delay` to every round trip to `port`. It uses threads, since the runtime's timers tick
/// only once a millisecond.
pub(crate) fn start(port: u16, delay: Duration) -> Result<Relay> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let relay = Relay { port: listener.local_addr()?.port(), counts: Arc::default() };
    let counts = Arc::clone(&relay.counts);
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            // A client that cannot be served sees its connection close.
            _ = join(client, port, delay, Arc::clone(&counts));
        }
    });
    Ok(relay)
}

fn join(client: TcpStream, port: u16, delay: Duration, counts: Arc<Counts>) -> io::Result<()> {
    let server = TcpStream::connect(("127.0.0.1", port))?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (send, receive) = mpsc::channel::<(Instant, Vec<u8>)>();

    let mut from_client = client.try_clone()?;
    thread::spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(length @ 1..) = from_client.read(&mut buffer) {
            // Such a request is written at once, after the answer to the one before.
            if buffer.starts_with(b"GET /") || buffer.starts_with(b"HEAD /") {
                counts.reads.fetch_add(1, Relaxed);
            }
            counts.sent.fetch_add(length, Relaxed);
            _ = send.send((Instant::now() + delay, buffer[..length].to_vec()));
        }
    });
    let mut to_server = server.try_clone()?;
    thread::spawn(move || {
        for (due, bytes) in receive {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to_server.write_all(&bytes)?;
        }
        to_server.shutdown(Shutdown::Write)
    });
    thread::spawn(move || {
        _ = io::copy(&mut &server, &mut &client);
        client.shutdown(Shutdown::Both)
    });
    Ok(())
}
