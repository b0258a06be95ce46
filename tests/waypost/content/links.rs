//! `shard_links`.

use super::*;
use crate::cache::rig::Rig;
use crate::sites::decoded;

#[tokio::test]
async fn embedded_objects_get_the_names_that_the_command_gives() {
    for padding in [2000, 3 << 20] {
        let rest = format!("<a href=b.html></a><img src=//else.test/i>{}", " ".repeat(padding));
        let origin = site(&[("/a/", &format!("<img src=\"i.png?v=1\">{rest}"))]).await;
        let rig = Rig::start(&origin.url(), "shard_links = true\nhostnames = ['www.test']").await;
        for (host, coding) in [
            ("site.cdn.test", "identity"),
            ("site.cdn.test", "gzip"),
            ("www.test:81", "gzip"),
            ("www.test:81", "gzip"),
        ] {
            let sharded =
                rig.0.command(&["shard", &format!("http://{host}/a/i.png?v=1")]).await.ok();
            let reply = rig
                .get("/a/")
                .header("host", host)
                .header("accept-encoding", coding)
                .header("range", "bytes=5-")
                .send()
                .await;
            assert!(
                decoded(&reply) == format!("<img src=\"{}\">{rest}", sharded.trim()).as_bytes(),
                "{host} {coding} {padding}"
            );
        }
    }
}
