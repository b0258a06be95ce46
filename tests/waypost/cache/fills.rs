//! One fill for many.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use http::Response;
use http_body_util::BodyExt;
use tokio::task::JoinHandle;

use super::rig::{FOR_AN_HOUR, Gate, MIB, Rig, field, read_some, source};
use crate::support::{Origin, Reply, eventually, noise, reply};

/// An origin that answers once its gate is open. `answer` is given the number of the request.
async fn gated(
    answer: impl Fn(usize, &http::Request<hyper::body::Incoming>) -> Response<axum::body::Body>
    + Send
    + Sync
    + 'static,
) -> (Origin, Gate) {
    let (gate, asked) = (Gate::new(), Arc::new(AtomicUsize::new(0)));
    let held = gate.clone();
    let origin = Origin::start(move |request| {
        let (response, gate) =
            (answer(asked.fetch_add(1, Ordering::SeqCst), &request), held.clone());
        async move {
            gate.passed().await;
            response
        }
    });
    (origin.await, gate)
}

/// An origin whose body stops halfway until its gate is open, and then goes on or is cut.
async fn halting(body: &Bytes, cut: bool) -> (Origin, Gate) {
    let (gate, body) = (Gate::new(), body.clone());
    let held = gate.clone();
    let origin = Origin::start(move |request| {
        let (half, length) = (body.len() / 2, body.len().to_string());
        let rest = (!cut || held.is_open()).then(|| body.slice(half..));
        let mut headers = vec![FOR_AN_HOUR];
        if !request.uri().path().contains("chunked") {
            headers.push(("content-length", &length));
        }
        std::future::ready(reply(200, &headers, held.body(body.slice(..half), rest)))
    });
    (origin.await, gate)
}

async fn replies(crowd: Vec<JoinHandle<anyhow::Result<Reply>>>) -> Vec<Reply> {
    join_all(crowd).await.into_iter().map(|reply| reply.unwrap().unwrap()).collect()
}

#[tokio::test]
async fn concurrent_misses_cost_the_origin_one_fetch() {
    let (origin, gate) = gated(|_, _| reply(200, &[FOR_AN_HOUR], noise(1, 3 * MIB))).await;
    let rig = Rig::start(&origin.url(), "").await;
    let crowd = rig.crowd(vec![rig.get("/a"); 50]).await;
    gate.open();
    let (replies, body) = (replies(crowd).await, noise(1, 3 * MIB));
    assert!(replies.iter().all(|reply| reply.body == body));
    assert!(replies.iter().any(|reply| reply.header("cache-status").contains("collapsed")));
    assert_eq!(origin.count("/a"), 1);
}

#[tokio::test]
async fn waiting_clients_get_bytes_as_they_arrive_even_if_the_first_leaves() {
    for (path, size) in [("/a", 1000), ("/chunked", 1000), ("/a", 5 * MIB), ("/chunked", 4 * MIB)] {
        let body = noise(2, size);
        let (origin, gate) = halting(&body, false).await;
        let rig = Rig::start(&origin.url(), "").await;
        let mut first = rig.get(path).open().await.unwrap().into_body();
        read_some(&mut first, size / 2).await;
        let mut second = rig.get(path).open().await.unwrap().into_body();
        let mut received = read_some(&mut second, size / 2).await;
        drop(first);
        gate.open();
        received.extend(second.collect().await.unwrap().to_bytes());
        assert!(received == body);
        let again = rig.get(path).send().await;
        assert!(again.body == body);
        assert_eq!((source(&again), origin.count(path)), ("memory".into(), 1));
    }
}

#[tokio::test]
async fn a_body_cut_short_breaks_every_transfer_and_is_not_stored() {
    for (path, size) in [("/a", 1000), ("/chunked", 1000), ("/a", 3 * MIB), ("/chunked", 4 * MIB)] {
        let body = noise(3, size);
        let (origin, gate) = halting(&body, true).await;
        let rig = Rig::start(&origin.url(), "").await;
        let clients = try_join_all((0..5).map(|_| rig.get(path).open())).await.unwrap();
        gate.open();
        let transfers = join_all(clients.into_iter().map(|it| it.into_body().collect())).await;
        assert!(transfers.iter().all(Result::is_err));
        assert!(rig.get(path).send().await.body == body);
        assert_eq!(origin.count(path), 2);
    }
}

#[tokio::test]
async fn requests_for_an_uncacheable_url_are_all_released_by_the_first_head() {
    let (first, rest) = (Gate::new(), Gate::new());
    let (gates, asked) = ([first.clone(), rest.clone()], AtomicUsize::new(0));
    let origin = Origin::start(move |_| {
        let ([first, rest], number) = (gates.clone(), asked.fetch_add(1, Ordering::SeqCst));
        async move {
            if number == 0 { &first } else { &rest }.passed().await;
            reply(200, &[("cache-control", "no-store")], rest.body("a".into(), Some("b".into())))
        }
    })
    .await;
    let rig = Rig::start(&origin.url(), "").await;
    let crowd = rig.crowd(vec![rig.get("/a"); 50]).await;
    first.open();
    eventually("all are at the origin at once", async || origin.count("/a") == 50).await;
    rest.open();
    assert!(replies(crowd).await.iter().all(|reply| reply.text() == "ab"));
}

#[tokio::test]
async fn a_fill_that_turns_out_private_reaches_only_the_client_that_caused_it() {
    let private = [
        [("cache-control", "private, max-age=60"), ("etag", "\"a\"")],
        [FOR_AN_HOUR, ("set-cookie", "session=1")],
        [("cache-control", "no-cache"), ("etag", "\"a\"")],
    ];
    for headers in private {
        let (origin, gate) =
            gated(move |_, request| reply(200, &headers, field(request, "cookie"))).await;
        let rig = Rig::start(&origin.url(), "").await;
        let user = |number: usize| rig.get("/me").header("cookie", &number.to_string());
        let crowd = rig.crowd((0..10).map(user)).await;
        gate.open();
        for (number, reply) in replies(crowd).await.iter().enumerate() {
            assert_eq!(reply.text(), number.to_string());
        }
        assert_eq!(user(10).send().await.text(), "10");
    }
}

#[tokio::test]
async fn a_plain_request_that_waits_on_a_conditional_one_gets_the_body() {
    let (origin, gate) = gated(|_, request| match field(request, "if-none-match").is_empty() {
        true => reply(200, &[FOR_AN_HOUR, ("etag", "\"a\"")], "body"),
        false => reply(304, &[FOR_AN_HOUR], ""),
    })
    .await;
    let rig = Rig::start(&origin.url(), "").await;
    let conditional = rig.crowd([rig.get("/a").header("if-none-match", "\"a\"")]).await;
    eventually("the fill has begun", async || origin.count("/a") == 1).await;
    let plain = rig.crowd([rig.get("/a")]).await;
    gate.open();
    assert_eq!(replies(conditional).await[0].status, 304);
    let plain = &replies(plain).await[0];
    assert_eq!((plain.status, plain.text(), origin.count("/a")), (200, "body".into(), 1));
}

#[tokio::test]
async fn a_crowd_of_several_variants_costs_one_fetch_for_each() {
    let headers = [FOR_AN_HOUR, ("vary", "language")];
    let (origin, gate) =
        gated(move |_, request| reply(200, &headers, field(request, "language"))).await;
    let rig = Rig::start(&origin.url(), "").await;
    let language = |number: usize| ["de", "en", "fr"][number % 3];
    let crowd = rig.crowd((0..30).map(|n| rig.get("/a").header("language", language(n)))).await;
    gate.open();
    for (number, reply) in replies(crowd).await.iter().enumerate() {
        assert_eq!(reply.text(), language(number));
    }
    assert_eq!(origin.count("/a"), 3);
}

#[tokio::test]
async fn a_change_during_a_fill_keeps_its_result_out_of_the_store() {
    let gate = Gate::new();
    let held = gate.clone();
    let origin = Origin::start(move |request| {
        let body = match held.is_open() || request.method() == "PUT" {
            true => "new".into(),
            false => held.body("o".into(), Some("ld".into())),
        };
        std::future::ready(reply(200, &[FOR_AN_HOUR], body))
    })
    .await;
    let rig = Rig::start(&origin.url(), "").await;
    let early = rig.get("/a").open().await.unwrap();
    rig.get("/a").method("PUT").body("new").send().await;
    gate.open();
    assert_eq!(early.collect().await.unwrap().to_bytes(), "old");
    assert_eq!(rig.get("/a").send().await.text(), "new");
}

#[tokio::test]
async fn a_purge_during_a_slow_fill_or_a_slow_304_keeps_the_result_out_of_the_store() {
    let gates = [Gate::new(), Gate::new()];
    let held = gates.clone();
    let origin = Origin::start(move |request| {
        let [fill, revalidation] = held.clone();
        async move {
            let (gate, status) =
                match (request.uri().path(), field(&request, "if-none-match").len()) {
                    ("/fill", _) => (fill, 200),
                    (_, 1..) => (revalidation, 304),
                    _ => {
                        return reply(
                            200,
                            &[("cache-control", "max-age=0"), ("etag", "\"a\"")],
                            "a",
                        );
                    }
                };
            gate.passed().await;
            reply(status, &[FOR_AN_HOUR], "")
        }
    })
    .await;
    let mut rig = Rig::describe(&origin.url(), "", "");
    rig.0.router("ns1", "").start_all().await;
    rig.get("/304").send().await;
    for (path, gate) in ["/fill", "/304"].into_iter().zip(gates) {
        let before = origin.count(path);
        let slow = tokio::spawn(rig.get(path).send());
        eventually("the origin is asked", async || origin.count(path) > before).await;
        rig.0.command(&["purge", &format!("http://site.cdn.test{path}")]).await.ok();
        gate.open();
        assert_eq!(slow.await.unwrap().status, 200);
        assert_eq!(source(&rig.get(path).send().await), "origin");
        assert!(!origin.asked().last().unwrap().headers.contains_key("if-none-match"));
    }
}
