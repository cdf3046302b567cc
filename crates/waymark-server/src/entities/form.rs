//! Reads a multipart form in bounded memory.
//!
//! Left to itself, the parser buffers every chunk that is ready, however little it has used, and
//! gives up if the body ends in the same poll that brought the first boundary. So it does not read
//! the body. It is handed one chunk, or the end, each time that it can get no further.

use std::{
    fmt::Display,
    pin::pin,
    sync::mpsc::{self, TryRecvError},
    task::Poll,
};

use axum::{
    body::{Body, BodyDataStream, Bytes},
    extract::{FromRequest, Multipart, Request, multipart::MultipartError},
};
use futures_util::{FutureExt, TryStreamExt, stream};

use super::error::Error;

/// The parser keeps a form's preamble, and each part's headers, whole.
const MAX_UNPARSED_BYTES: usize = 4 << 20;

/// The parser of the request's form. It moves only inside [`Feed::read`].
pub(super) async fn open(request: Request) -> Result<(Multipart, Feed), Error> {
    let (head, body) = request.into_parts();
    let (sender, receiver) = mpsc::channel();
    // No waker is kept, since `Feed::read` polls again after each thing that it sends.
    let handed = stream::poll_fn(move |_| match receiver.try_recv() {
        Ok(chunk) => Poll::Ready(Some(Ok::<Bytes, axum::Error>(chunk))),
        Err(TryRecvError::Empty) => Poll::Pending,
        Err(TryRecvError::Disconnected) => Poll::Ready(None),
    });
    let parser = Multipart::from_request(Request::from_parts(head, Body::from_stream(handed)), &())
        .await
        .map_err(|_| Error::bad_request("VALIDATION_ERROR", "send files as multipart/form-data"))?;
    Ok((parser, Feed { body: body.into_data_stream(), parser: Some(sender) }))
}

/// The part of a body that the parser has not yet been given.
pub(super) struct Feed {
    body: BodyDataStream,
    /// Dropped to tell the parser that the body has ended.
    parser: Option<mpsc::Sender<Bytes>>,
}

impl Feed {
    /// Runs one step of the parser, within a bound on the bytes that it may take.
    pub(super) async fn read<T>(
        &mut self,
        step: impl Future<Output = Result<T, MultipartError>>,
    ) -> Result<T, Error> {
        let mut step = pin!(step);
        let mut unparsed = 0;
        loop {
            if let Some(outcome) = step.as_mut().now_or_never() {
                return outcome.map_err(|error| unreadable(error.body_text()));
            }
            if unparsed > MAX_UNPARSED_BYTES {
                return Err(unreadable("over 4 MiB of it is outside any file"));
            }
            let Some(parser) = &self.parser else {
                return Err(unreadable("it ends too soon"));
            };
            match self.body.try_next().await.map_err(unreadable)? {
                Some(chunk) => {
                    unparsed += chunk.len();
                    parser.send(chunk).map_err(unreadable)?;
                }
                None => self.parser = None,
            }
        }
    }
}

fn unreadable(cause: impl Display) -> Error {
    Error::bad_request("VALIDATION_ERROR", format!("the form cannot be read: {cause}"))
}

#[cfg(test)]
mod tests {
    use std::sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    };

    use axum::{body::to_bytes, extract::DefaultBodyLimit, response::IntoResponse};
    use futures_util::StreamExt;

    use super::*;

    const FORM: &str = "a preamble\r\n\
        --edge\r\nContent-Disposition: form-data; name=note\r\n\r\nnot a file\r\n\
        --edge \r\nContent-Disposition: form-data; name=a; filename=a\r\n\r\none\r\n--edg\r\r\n\
        --edge\r\nContent-Disposition: form-data; name=b; filename=b\r\n\r\n\r\n\
        --edge--\r\n";

    /// The files in a body whose chunks are all ready at once, or the refusal. And the chunks taken.
    async fn files(chunks: &[&[u8]]) -> (Result<Vec<String>, String>, usize) {
        let taken = Arc::new(AtomicUsize::new(0));
        let (mut parser, mut feed) = opened(chunks, &taken).await;
        let read = async {
            let mut files = Vec::new();
            while let Some(mut field) = feed.read(parser.next_field()).await? {
                if field.file_name().is_none() {
                    continue;
                }
                let mut file = Vec::new();
                while let Some(bytes) = feed.read(field.chunk()).await? {
                    file.extend_from_slice(&bytes);
                }
                files.push(String::from_utf8(file).unwrap());
            }
            Ok::<_, Error>(files)
        };
        let outcome = match read.await {
            Ok(files) => Ok(files),
            Err(error) => {
                let body = to_bytes(error.into_response().into_body(), 1000).await.unwrap();
                Err(String::from_utf8(body.into()).unwrap())
            }
        };
        (outcome, taken.load(Relaxed))
    }

    async fn opened(chunks: &[&[u8]], taken: &Arc<AtomicUsize>) -> (Multipart, Feed) {
        let chunks: Vec<Bytes> = chunks.iter().copied().map(Bytes::copy_from_slice).collect();
        let taken = Arc::clone(taken);
        let body = stream::iter(chunks).map(move |chunk| {
            taken.fetch_add(1, Relaxed);
            Ok::<_, axum::Error>(chunk)
        });
        let mut request = Request::builder()
            .header("content-type", "multipart/form-data; boundary=edge")
            .body(Body::from_stream(body))
            .unwrap();
        DefaultBodyLimit::disable().apply(&mut request);
        open(request).await.ok().unwrap()
    }

    #[tokio::test]
    async fn a_form_reads_the_same_wherever_it_is_split() {
        let form = FORM.as_bytes();
        let expected = Ok(vec!["one\r\n--edg\r".to_owned(), String::new()]);
        assert_eq!(files(&[form]).await.0, expected);
        assert_eq!(files(&Vec::from_iter(form.chunks(1))).await.0, expected);
        for first in 0..=form.len() {
            for second in first..=form.len() {
                let chunks = [&form[..first], &form[first..second], &form[second..]];
                assert_eq!(files(&chunks).await.0, expected, "split at {first} and {second}");
            }
        }
    }

    #[tokio::test]
    async fn a_form_that_is_cut_short_is_refused() {
        let whole = FORM.trim_end().len();
        for cut in 0..whole {
            let refusal = files(&[&FORM.as_bytes()[..cut]]).await.0.unwrap_err();
            assert!(refusal.contains("the form cannot be read"), "cut at {cut}: {refusal}");
        }
        assert!(files(&[]).await.0.is_err());
        assert_eq!(files(&[b"--edge--"]).await.0, Ok(Vec::new()));
    }

    #[tokio::test]
    async fn only_a_file_may_pass_4_mib() {
        let mebibyte = vec![b'a'; 1 << 20];
        let long = |start: &'static str| {
            [vec![start.as_bytes()], vec![&mebibyte[..]; 8], vec![b"\r\n--edge--"]].concat()
        };
        let text_field = "--edge\r\nContent-Disposition: form-data; name=a\r\n\r\n";
        for start in ["a preamble", "--edge\r\nName: ", text_field] {
            let (outcome, taken) = files(&long(start)).await;
            assert!(outcome.unwrap_err().contains("outside any file"), "{start}");
            assert!(taken <= 6, "{start}: {taken} chunks");
        }
        let file = "--edge\r\nContent-Disposition: form-data; name=a; filename=a\r\n\r\n";
        assert_eq!(files(&long(file)).await.0.unwrap()[0].len(), 8 << 20);
    }

    #[tokio::test]
    async fn small_fields_do_not_pull_the_body_into_memory() {
        let fields = "--edge\r\nContent-Disposition: form-data; name=a\r\n\r\n\r\n".repeat(100);
        let taken = Arc::new(AtomicUsize::new(0));
        let (mut parser, mut feed) = opened(&[fields.as_bytes(); 50], &taken).await;
        for _ in 0..100 {
            assert!(matches!(feed.read(parser.next_field()).await, Ok(Some(_))));
        }
        assert_eq!(taken.load(Relaxed), 1);
    }
}
