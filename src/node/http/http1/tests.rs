//! The same bytes go to a connection that may answer by itself, and to one that leaves all to hyper.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use futures_util::future::BoxFuture;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tokio::io::AsyncReadExt;

use super::*;

/// Its responses follow from the request, and show all that it was given of it.
#[derive(Clone)]
struct Echo<const AT_ONCE: bool>;

impl<const AT_ONCE: bool> Handler for Echo<AT_ONCE> {
    type Body = Full<Bytes>;
    const ANSWERS_AT_ONCE: bool = AT_ONCE;

    fn handle(
        &self,
        request: Request<RequestBody>,
        _: Peer,
        _: &mut Interims,
    ) -> impl Future<Output = Response<Full<Bytes>>> + Unpin + use<AT_ONCE> {
        let (head, upload) = request.into_parts();
        let seen =
            format!("{:?} {:?} {:?} {:?}", head.method, head.uri, head.version, head.headers);
        let mut random = fastrand::Rng::with_seed(
            BuildHasherDefault::<DefaultHasher>::default().hash_one(&seen),
        );
        let status = *random.choice(&[200, 200, 200, 204, 206, 299, 302, 304, 404]).unwrap();
        let body = "ab".repeat(*random.choice(&[0, 0, 5, 5, 20_000]).unwrap());
        let mut response =
            Response::builder().status(status).header("seen", seen.escape_default().to_string());
        let length = if body.is_empty() && random.bool() { 7 } else { body.len() };
        for (name, value, one_in) in [
            ("a", "1", 2),
            ("content-length", &length.to_string(), 2),
            ("date", "then", 2),
            ("a", "", 3),
            ("connection", "close", 30),
        ] {
            if random.u8(..one_in) == 0 {
                response = response.header(name, value);
            }
        }
        let (response, is_late) =
            (response.body(Full::new(body.into())).unwrap(), random.u8(..4) == 0);
        let answer: BoxFuture<_> = Box::pin(async move {
            let _ = upload.collect().await;
            if is_late {
                tokio::task::yield_now().await;
            }
            response
        });
        answer
    }
}

/// `piece` is how much the connection carries at a time.
fn exchange(handler: impl Handler, input: &[u8], piece: usize) -> String {
    let ((mut answers, output), (mut requests, source)) =
        (tokio::io::duplex(4 * piece), tokio::io::duplex(piece));
    let (marks, mut bytes) = (Arc::new(Marks::new(-1)), Vec::new());
    let peer = Peer { address: [127, 0, 0, 1].into(), tls: false };
    let never = pin!(std::future::pending::<()>());
    let server = serve(tokio::io::join(source, output), &handler, peer, &marks, never);
    let client = async move {
        requests.write_all(input).await?;
        requests.write_all(b"\r\n\r\nGET / HTTP/1.1\r\nconnection: close\r\n\r\n").await
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let _ =
        runtime.block_on(async { tokio::join!(server, client, answers.read_to_end(&mut bytes)) });
    let text = String::from_utf8(bytes).unwrap();
    text.split("\r\n")
        .map(|line| if line.ends_with(" GMT") { "date: now" } else { line })
        .collect::<Vec<_>>()
        .join("\n")
}

fn request() -> impl Strategy<Value = Vec<u8>> {
    let plain = "(GET|GET|HEAD) /[a-c?%é]{0,4} HTTP/1\\.1\r\n((Host|a|A|Cookie):[ \t]?[a-c é]{0,4}\r\n|Connection: Keep-Alive\r\n){0,4}\r\n";
    let odd = "(\r\n)?(GET|POST|get) (/|/a#b|\\*|http://a/b) HTTP/1\\.[011]\r?\n((Content-Length: [02]|Transfer-Encoding: chunked|Connection: (close|te|keep-alive, close)|TE: trailers|Upgrade: a| b: c|a : b)\r?\n){0,2}\r?\n(ab|0\r\n\r\n)?";
    let damaged =
        (plain, any::<prop::sample::Index>(), any::<u8>()).prop_map(|(text, at, byte)| {
            let mut bytes = text.into_bytes();
            *at.get_mut(&mut bytes) = byte;
            bytes
        });
    prop_oneof![6 => plain.prop_map(String::into_bytes), 1 => odd.prop_map(String::into_bytes), 1 => damaged]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 1500, ..ProptestConfig::default() })]

    #[test]
    fn a_connection_says_just_what_hyper_would(requests in prop::collection::vec(request(), 1..6), piece in prop_oneof![20..200usize, Just(1 << 16)]) {
        let input = requests.concat();
        let (ours, hypers) = (exchange(Echo::<true>, &input, piece), exchange(Echo::<false>, &input, piece));
        prop_assert!(ours == hypers, "{}\n{}\n{}", input.escape_ascii(), ours.replace("abab", ""), hypers.replace("abab", ""));
    }
}

#[test]
fn what_browsers_send_is_plain() {
    let input = Bytes::from(
        "GET /a?b HTTP/1.1\r\nHost: c\r\nConnection: keep-alive\r\nAccept-Encoding: gzip, br\r\n\r\nGET",
    );
    let (request, length) = plain::read(&input, HeaderMap::new()).unwrap();
    assert_eq!(
        (request.uri().query(), request.headers().len(), length),
        (Some("b"), 3, input.len() - 3)
    );
}
