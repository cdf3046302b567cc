//! A link with a delay in it, on loopback.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;

/// Returns a port that leads to `port`, and adds `delay` to every round trip. It lasts as long as
/// the benchmark. It uses threads, since the runtime's timers tick only once a millisecond.
pub(crate) fn start(port: u16, delay: Duration) -> Result<u16> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let own_port = listener.local_addr()?.port();
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            // A client that cannot be served sees its connection close.
            _ = join(client, port, delay);
        }
    });
    Ok(own_port)
}

fn join(client: TcpStream, port: u16, delay: Duration) -> io::Result<()> {
    let server = TcpStream::connect(("127.0.0.1", port))?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (send, receive) = mpsc::channel::<(Instant, Vec<u8>)>();

    let mut from_client = client.try_clone()?;
    thread::spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(length @ 1..) = from_client.read(&mut buffer) {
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
