//! Two nginx, of which the first is killed under load.

use std::cell::{Cell, RefCell};

use futures_util::future::join_all;

use super::fleet::{EDGES, Fleet};
use super::server::Server;
use crate::support::{eventually, noise};

/// Slow enough that the kill meets bodies halfway.
const SETTINGS: &str =
    "limit_rate 4m; add_header Cache-Control $arg_rule; add_header X-Server $server_addr;";

#[tokio::test]
#[ignore = "needs nginx"]
async fn killing_the_first_origin_under_load_fails_no_get_and_it_is_used_again_once_it_is_back() {
    let mut fleet = Fleet::describe("www");
    let addresses = [200, 201].map(|host| (fleet.cdn.network.host(host), 14_800).into());
    let first = Server::nginx_as(&fleet.cdn, "first", addresses[0], SETTINGS).await;
    let backup = Server::nginx_as(&fleet.cdn, "backup", addresses[1], SETTINGS).await;
    let files = [("small", noise(1, 2000)), ("large", noise(2, 6 << 20))];
    for (name, body) in &files {
        fleet.cdn.write(&format!("www/{name}"), body);
    }
    fleet.start(&first.url(), &format!("backup_origins = ['{}']", backup.url())).await;

    let (cdn, files, first, small_ones) =
        (&fleet.cdn, &files, &RefCell::new(Some(first)), &Cell::new(0));
    let client = async |number: usize| {
        let (name, body) = &files[usize::from(number < 4)];
        while small_ones.get() < 600 {
            let path = format!(
                "/{name}?rule={}&{}",
                ["max-age=60", "private"][number % 2],
                fastrand::u64(..)
            );
            let reply = cdn.fetch(EDGES[number / 2 % 2], "www", &path).send().await;
            assert!(reply.status == 200 && reply.body == body, "{path}: {}", reply.status);
            small_ones.set(small_ones.get() + usize::from(number >= 4));
            if small_ones.get() == 100 {
                first.take();
            }
        }
    };
    join_all((0..16).map(client)).await;

    let _back = Server::nginx_as(cdn, "first", addresses[0], SETTINGS).await;
    let server =
        async || cdn.fetch("e1", "www", "/small?rule=private").send().await.header("x-server");
    eventually("the first is used again", async || server().await == addresses[0].ip().to_string())
        .await;
}
