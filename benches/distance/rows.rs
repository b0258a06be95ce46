//! What is measured.

use std::fmt;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

use crate::lab::{Object, Size};
use crate::world::Server::{self, Edge, Nginx, Origin};
use crate::world::{AP, AP_SHIELDED, US, US_SHIELDED, World};

const MISSES: usize = 9;
const DOWNLOADS: usize = 2;

/// One line of the Markdown table.
pub struct Line {
    what: String,
    waypost: String,
    nginx: String,
    note: String,
}

impl Line {
    fn new(what: &str, figure: fn(&Times) -> String, waypost: &Times, nginx: &Times) -> Self {
        let (waypost, nginx) = (figure(waypost), figure(nginx));
        Self { what: what.into(), waypost, nginx, note: String::new() }
    }

    fn note(self, note: String) -> Self {
        Self { note, ..self }
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "| {} | {} | {} | {} |", self.what, self.waypost, self.nginx, self.note)
    }
}

struct Times(Vec<Duration>);

impl Times {
    /// By nearest rank.
    fn percentile(&self, percent: usize) -> Duration {
        let mut times = self.0.clone();
        times.sort();
        times[(times.len() * percent).div_ceil(100).saturating_sub(1)]
    }

    fn millis(&self, percent: usize) -> String {
        format!("{:.1} ms", self.percentile(percent).as_secs_f64() * 1e3)
    }

    fn median(&self) -> String {
        self.millis(50)
    }

    /// Of large objects. The best, because whatever else the machine does can only slow one.
    fn rate(&self) -> String {
        let megabytes = Size::Large.body().len() as f64 / 1e6;
        format!("{:.0} MB/s", megabytes / self.percentile(0).as_secs_f64())
    }
}

impl World {
    async fn objects(
        &self,
        count: usize,
        service: &'static str,
        size: Size,
        home: &str,
    ) -> Vec<Object> {
        join_all((0..count).map(|_| self.fleet.object(service, size, home))).await
    }

    async fn in_turn(&self, server: Server, objects: &[Object]) -> Times {
        let mut times = Vec::new();
        for object in objects {
            times.push(self.time(server, object).await);
        }
        Times(times)
    }

    async fn at_once(&self, server: Server, objects: &[Object]) -> Times {
        Times(join_all(objects.iter().map(|object| self.time(server, object))).await)
    }

    /// Has each object's home in `region` fetch it.
    async fn hold(&self, region: &str, objects: &[Object]) {
        let fleet = &self.fleet;
        let fill = async |object| fleet.get(fleet.home(region, object).await, object).await;
        join_all(objects.iter().map(fill)).await;
    }

    /// The median miss at `edge`, and at the nginx beside it.
    async fn misses(&self, what: &str, service: &'static str, edge: &'static str) -> Line {
        let objects = self.objects(MISSES, service, Size::Small, edge).await;
        let waypost = self.in_turn(Edge(edge), &objects).await;
        let nginx = self.in_turn(Nginx(self.fleet.node(edge).site), &objects).await;
        Line::new(what, Times::median, &waypost, &nginx)
    }

    /// The times of misses at `edge`, and a note of how many that kind of upstream answered.
    async fn fills(
        &self,
        edge: &'static str,
        upstream: &str,
        objects: &[Object],
    ) -> (Times, String) {
        let before = self.fleet.answered(edge, upstream).await;
        let times = self.in_turn(Edge(edge), objects).await;
        let answered = self.fleet.answered(edge, upstream).await - before;
        (times, format!("{answered} of {} from the {upstream}", objects.len()))
    }
}

pub async fn cold_miss(world: &World) -> Vec<Line> {
    vec![
        world.misses("A cold miss beside the origin", US, "us1").await,
        world.misses("A cold miss, 80 ms from the origin", US, "eu1").await,
        world.misses("A cold miss, 200 ms from the origin", AP, "eu1").await,
    ]
}

pub async fn shield(world: &World) -> Vec<Line> {
    let single = world.misses("A miss through a shield 120 ms away", US_SHIELDED, "ap1").await;
    let objects = world.objects(20, US_SHIELDED, Size::Small, "ap1").await;
    let waypost = world.at_once(Edge("ap1"), &objects).await;
    let nginx = world.at_once(Nginx("ap"), &objects).await;
    vec![single, Line::new("20 of them at once", Times::median, &waypost, &nginx)]
}

pub async fn far_holder(world: &mut World) -> Vec<Line> {
    let small = world.objects(MISSES, US, Size::Small, "us1").await;
    let large = world.objects(DOWNLOADS, US, Size::Large, "us1").await;
    world.hold("ap", &[&small[..], &large].concat()).await;
    world.restart("us1").await;
    let line = async |what, figure, objects| {
        let (waypost, note) = world.fills("us1", "holder", objects).await;
        Line::new(what, figure, &waypost, &world.in_turn(Nginx("us"), objects).await).note(note)
    };
    vec![
        line("A miss beside the origin, with a holder 120 ms away", Times::median, &small).await,
        line("The same, 100 MB", Times::rate, &large).await,
    ]
}

pub async fn near_holder(world: &World) -> Vec<Line> {
    let objects = world.objects(20, AP, Size::Small, "eu1").await;
    let in_turn = objects.chunks(1).zip(0..).map(async |(object, turn)| {
        // Spread out, to stay within `kademlia_budget`.
        sleep(Duration::from_millis(250) * turn).await;
        world.hold("us", object).await;
        sleep(Duration::from_secs(1)).await;
        world.time(Edge("eu1"), &object[0]).await
    });
    let waypost = Times(join_all(in_turn).await);
    let fetches: usize = objects.iter().map(|it| world.fleet.origin(AP).count(&it.path)).sum();
    let nginx = world.in_turn(Nginx("eu"), &objects[..MISSES]).await;
    let what = "Fetched a second ago 80 ms away, from an origin 200 ms away";
    let note = format!(
        "90% within {}; {fetches} origin fetches of {} objects",
        waypost.millis(90),
        objects.len()
    );
    vec![Line::new(what, Times::median, &waypost, &nginx).note(note)]
}

pub async fn downloads(world: &mut World) -> Vec<Line> {
    // Their origin is in ap, so that neither holder is the slower way.
    let held_in_us = world.objects(DOWNLOADS, AP, Size::Large, "eu1").await;
    let held_in_ap = world.objects(DOWNLOADS, AP, Size::Large, "eu1").await;
    tokio::join!(world.hold("us", &held_in_us), world.hold("ap", &held_in_ap));
    world.restart("eu1").await;
    let mut lines = Vec::new();
    for (millis, plain, shielded, held) in
        [(80, US, US_SHIELDED, held_in_us), (200, AP, AP_SHIELDED, held_in_ap)]
    {
        let cold = world.objects(DOWNLOADS, plain, Size::Large, "eu1").await;
        let shielded = world.objects(DOWNLOADS, shielded, Size::Large, "eu1").await;
        let nginx = world.in_turn(Nginx("eu"), &cold).await;
        for (upstream, objects) in [("origin", &cold), ("holder", &held), ("shield", &shielded)] {
            let (waypost, mut note) = world.fills("eu1", upstream, objects).await;
            if upstream == "origin" {
                let bare = world.in_turn(Origin("eu"), &cold[..1]).await;
                note += &format!("; {} on a new connection with no cache", bare.rate());
            }
            let what = format!("100 MB from the {upstream}, {millis} ms away");
            lines.push(Line::new(&what, Times::rate, &waypost, &nginx).note(note));
        }
    }
    lines
}

pub async fn cut_holder(world: &mut World) -> Vec<Line> {
    let objects = world.objects(MISSES, AP, Size::Small, "eu1").await;
    // An edge that is not the home stores an object at the second request.
    for edge in ["us1", "us2"].repeat(2) {
        world.at_once(Edge(edge), &objects).await;
    }
    world.restart("eu1").await;
    world.fleet.network.cut("eu", "us");
    let waypost = world.in_turn(Edge("eu1"), &objects).await;
    let nginx = world.in_turn(Nginx("eu"), &objects).await;
    let what = "The slowest miss after its holders are cut off, 200 ms from the origin";
    let note = format!("the median is {}", waypost.median());
    vec![Line::new(what, |times| times.millis(100), &waypost, &nginx).note(note)]
}
