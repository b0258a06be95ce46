//! `dns.xdp`, on a veth pair.

use std::net::{IpAddr, TcpStream, UdpSocket};

use crate::support::veth::{End, pair};
use crate::support::{Cdn, PATIENCE, Process, eventually, run, waypost};

fn describe(server: &End, dns: &str) -> Cdn {
    let (mut cdn, [v4, v6]) = (Cdn::new(), server.addresses);
    cdn.write(
        "zone",
        format!(
            "$TTL 60\n@ SOA ns1 h 1 2 3 4 5\n@ NS ns1\nns1 A {v4}\nlong TXT {}\n",
            format!("{} ", "a".repeat(250)).repeat(4)
        ),
    );
    cdn.top("zone_file = 'zone'")
        .tables(&format!("[dns]\n{dns}"))
        .router("ns1", &format!("addresses = ['{v4}', '{v6}']"));
    cdn.region("eu", "").edge("e1", "eu", "probe = 'none'\naddresses = ['192.0.2.9']").service(
        "web",
        "http://127.0.0.1:9",
        "",
    );
    cdn
}

async fn start(server: &End, cdn: &Cdn) -> Process {
    let log = cdn.write("router.log", "");
    let mut router =
        server.within(|| Process::spawn(waypost().arg("router").arg("-c").arg(cdn.config()), &log));
    eventually("the router serves", async || {
        assert!(router.is_running(), "it exited");
        router.log().contains("serves cdn.test")
    })
    .await;
    router
}

fn socket(client: &End, server: IpAddr, port: u16) -> UdpSocket {
    let socket = client
        .within(|| UdpSocket::bind((client.addresses[usize::from(server.is_ipv6())], 0)).unwrap());
    socket.connect((server, port)).and_then(|()| socket.set_read_timeout(Some(PATIENCE))).unwrap();
    socket
}

fn query(id: u16, name: &str, kind: u8, options: Option<&[u8]>) -> Vec<u8> {
    let mut packet =
        [&id.to_be_bytes()[..], &[0, 0, 0, 1, 0, 0, 0, 0, 0, options.is_some().into()]].concat();
    name.split('.')
        .chain(["cdn", "test", ""])
        .for_each(|label| packet.extend([&[label.len() as u8], label.as_bytes()].concat()));
    packet.extend([0, kind, 0, 1]);
    packet.extend(options.iter().flat_map(|options| {
        [&[0, 0, 41, 4, 208, 0, 0, 0, 0, 0, options.len() as u8], *options].concat()
    }));
    packet
}

fn receive(socket: &UdpSocket) -> Option<Vec<u8>> {
    let mut packet = [0; 2000];
    socket.recv(&mut packet).ok().map(|length| packet[..length].into())
}

/// The replies to seeded queries, whole and damaged. A last query shows when each has had its turn.
fn replies(socket: &UdpSocket) -> Vec<Vec<u8>> {
    let (mut random, mut replies) = (fastrand::Rng::with_seed(1), Vec::new());
    let options =
        [None, Some(&[][..]), Some(&[0, 8, 0, 7, 0, 1, 24, 0, 10, 1, 2]), Some(&[0, 3, 0, 0])];
    for id in 0..3000 {
        let name = random.choice(["web", "A7.Web", "go.web", "long", "none", "ns1"]).unwrap();
        let mut packet = query(
            id,
            name,
            random.choice([1, 2, 6, 16, 28, 255]).unwrap(),
            random.choice(options).unwrap(),
        );
        if random.u8(..4) == 0 {
            let at = random.usize(2..packet.len());
            packet[at] = random.u8(..);
            packet.truncate(packet.len() - random.usize(..3));
        }
        socket.send(&packet).and_then(|_| socket.send(&query(u16::MAX, "ns1", 1, None))).unwrap();
        replies.extend(
            std::iter::repeat_with(|| receive(socket).unwrap())
                .take_while(|reply| reply[..2] != [0xFF; 2]),
        );
    }
    replies
}

fn datagrams_seen_by_kernel(server: &End) -> u64 {
    let counts = server.within(|| std::fs::read_to_string("/proc/thread-self/net/snmp").unwrap());
    counts
        .lines()
        .filter_map(|line| line.strip_prefix("Udp: ")?.split(' ').next()?.parse().ok())
        .next()
        .unwrap()
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn it_gives_the_sockets_bytes_leaves_all_else_to_the_kernel_and_goes_with_the_process() {
    let [server, client] = pair();
    let ask_both = || server.addresses.map(|address| replies(&socket(&client, address, Cdn::DNS)));
    let (with, without) =
        (describe(&server, "rate_limit = 0\nxdp = 'wire'"), describe(&server, "rate_limit = 0"));
    let router = start(&server, &with).await;
    let by_xdp = ask_both();
    assert!(by_xdp[0].len() > 2500 && by_xdp[0].iter().any(|reply| reply.len() > 1000));
    assert_eq!(datagrams_seen_by_kernel(&server), 0);

    let other = server.within(|| UdpSocket::bind((server.addresses[0], 9)).unwrap());
    other
        .set_read_timeout(Some(PATIENCE))
        .and_then(|()| socket(&client, server.addresses[0], 9).send(b"other"))
        .unwrap();
    assert_eq!(receive(&other).unwrap(), b"other");
    client.within(|| TcpStream::connect((server.addresses[1], Cdn::DNS))).unwrap();
    let in_fragments = socket(&client, server.addresses[0], Cdn::DNS);
    in_fragments.send(&[query(1, "web", 1, None), vec![0; 3000]].concat()).unwrap();
    assert!(receive(&in_fragments).is_some());

    assert!(server.ip("link show wire").contains("xdp"));
    drop(router);
    eventually("the program is gone", async || !server.ip("link show wire").contains("xdp")).await;
    let _router = start(&server, &without).await;
    assert!(ask_both() == by_xdp);
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn the_rate_limit_holds_and_a_cookie_from_the_sockets_lifts_it() {
    let [server, client] = pair();
    let (with, without) = (
        describe(&server, "rate_limit = 1\nrate_limit_slip = 1\nxdp = 'wire'"),
        describe(&server, ""),
    );
    let socket = socket(&client, server.addresses[0], Cdn::DNS);
    let ask = |options: &[u8]| {
        socket.send(&query(1, "web", 1, Some(options))).ok().and_then(|_| receive(&socket)).unwrap()
    };
    let router = start(&server, &without).await;
    let reply = ask(&[0, 10, 0, 8, 1, 2, 3, 4, 5, 6, 7, 8]);
    let cookie = &reply[reply.len() - 28..];
    drop(router);

    let _router = start(&server, &with).await;
    let truncated = |options| (0..50).filter(|_| ask(options)[2] & 2 != 0).count();
    assert!(truncated(&[]) > 25);
    assert_eq!(truncated(cookie), 0);
}

#[tokio::test]
async fn a_router_says_why_it_cannot_use_an_interface() {
    let mut cdn = Cdn::new();
    cdn.tables("[dns]\nxdp = 'no-such-wire'").router("ns1", "");
    let refusal = run(waypost().arg("router").arg("-c").arg(cdn.config())).await.stderr;
    assert!(
        refusal.contains("`dns.xdp` on no-such-wire") && refusal.contains("`ip link` lists them"),
        "{refusal}"
    );
}
