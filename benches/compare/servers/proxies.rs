//! nginx, HAProxy and Varnish, each with one worker, no access log, and keep-alive on both sides.

use std::net::{SocketAddr, TcpStream};

use anyhow::Result;

use super::origin::Size;
use super::{Certificate, Proxy, Web};
use crate::client::{Endpoint, REDIRECT_HOST};
use crate::lab::{HTTP, Lab};
use crate::process::Process;

pub fn nginx(lab: &Lab, proxy: &Proxy) -> Result<Web> {
    let at = proxy.endpoint(lab.host());
    let (address, origin, cache) = (at.address, proxy.origin, lab.folder("nginx/cache")?);
    let tls = proxy.tls.as_ref().map_or(";".into(), |Certificate { cert, key, .. }| {
        format!(" ssl; ssl_protocols TLSv1.3; ssl_certificate {cert}; ssl_certificate_key {key};")
    });
    // A small body is cheaper to copy, and send in one call with its head.
    let sendfile = if matches!(proxy.size, Size::Large | Size::Segment) { "on" } else { "off" };
    let config = format!(
        "proxy_cache_path {cache} levels=1:2 keys_zone=objects:64m inactive=1d use_temp_path=off;
        upstream origin {{ server {origin}; keepalive 128; keepalive_requests 1000000000; }}
        server {{
            listen {address} backlog=4096{tls}
            sendfile {sendfile};
            tcp_nopush on;
            location / {{
                proxy_pass http://origin;
                proxy_http_version 1.1;
                proxy_set_header Connection \"\";
                proxy_cache objects;
                proxy_cache_lock on;
                proxy_buffer_size 8k;
            }}
        }}"
    );
    let process = start_nginx(lab, "nginx", lab.cores.server, &config, address)?;
    Ok(Web { name: "nginx", processes: vec![process], at: vec![at] })
}

pub fn nginx_redirector(lab: &Lab) -> Result<Web> {
    let address = lab.address(HTTP);
    let to = "http://e0.static.cdn.test$request_uri";
    let config = format!("server {{ listen {address}; return 302 {to}; }}");
    let process = start_nginx(lab, "nginx", lab.cores.server, &config, address)?;
    let at = Endpoint { host: REDIRECT_HOST, ..Endpoint::plain(address) };
    Ok(Web { name: "nginx", processes: vec![process], at: vec![at] })
}

pub fn start_nginx(
    lab: &Lab,
    name: &str,
    core: u32,
    http: &str,
    at: SocketAddr,
) -> Result<Process> {
    let folder = lab.folder(name)?;
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {folder}/{kind};"))
        .concat();
    let config = format!(
        "daemon off;
        master_process off;
        pid {folder}/pid;
        events {{ worker_connections 12000; }}
        http {{
            {temporary}
            access_log off;
            keepalive_requests 1000000000;
            open_file_cache max=1000;
            {http}
        }}"
    );
    let config = lab.write(&format!("{name}/nginx.conf"), config)?;
    let command = ["nginx", "-e", "stderr", "-p", &folder, "-c", &config];
    listening(Process::spawn(core, &command, lab.path(&format!("{name}.log")))?, at)
}

pub fn haproxy(lab: &Lab, proxy: &Proxy) -> Result<Web> {
    let at = proxy.endpoint(lab.host());
    let (address, origin) = (at.address, proxy.origin);
    let tls = proxy.tls.as_ref().map_or(String::new(), |tls| format!("ssl crt {}", tls.cert));
    let buffer = if proxy.size == Size::Large { 256 << 10 } else { 16 << 10 };
    let config = format!(
        "global
            nbthread 1
            maxconn 1000
            tune.bufsize {buffer}
        cache objects
            total-max-size 64
            max-object-size 2097152
            max-age 86400
        listen edge
            mode http
            bind {address} {tls}
            timeout connect 5s
            timeout client 75s
            timeout server 75s
            http-reuse always
            http-request cache-use objects
            http-response cache-store objects
            server origin {origin}\n"
    );
    let command = ["haproxy", "-db", "-f", &lab.write("haproxy.cfg", config)?];
    let process = listening(lab.serve("haproxy", &command)?, address)?;
    Ok(Web { name: "HAProxy", processes: vec![process], at: vec![at] })
}

pub fn varnish(lab: &Lab, proxy: &Proxy) -> Result<Web> {
    let at = proxy.endpoint(lab.host());
    let (address, origin) = (at.address.to_string(), proxy.origin.to_string());
    let folder = lab.folder("varnish")?;
    let esi = if proxy.size == Size::Page {
        "sub vcl_backend_response { if (beresp.http.Surrogate-Control) { set beresp.do_esi = true; } }"
    } else {
        ""
    };
    let rules = lab.write(
        "varnish.vcl",
        format!("vcl 4.1; backend origin {{ .host = \"{origin}\"; }} {esi}"),
    )?;
    let command = [
        ["varnishd", "-F"],
        ["-j", "none"],
        ["-T", "none"],
        ["-n", &folder],
        ["-a", &address],
        ["-f", &rules],
        ["-s", "malloc,256m"],
        ["-p", "thread_pools=1"],
    ];
    let process = listening(lab.serve("varnish", command.as_flattened())?, at.address)?;
    Ok(Web { name: "Varnish", processes: vec![process], at: vec![at] })
}

pub fn squid(lab: &Lab, proxy: &Proxy) -> Result<Web> {
    let at = Endpoint { web: Some(proxy.origin), ..proxy.endpoint(lab.host()) };
    let (address, ip) = (at.address, at.address.ip());
    let config = format!(
        "http_port {address}\nhttp_access allow all\nvisible_hostname squid.test\ndns_nameservers {ip}\nudp_incoming_address {ip}
        pinger_enable off\nnetdb_filename none\npid_filename none\ncache_log /dev/null\naccess_log none\n"
    );
    let command = ["squid", "-N", "-n", "compare", "-f", &lab.write("squid.conf", config)?];
    Ok(Web {
        name: "Squid",
        processes: vec![listening(lab.serve("squid", &command)?, address)?],
        at: vec![at],
    })
}

fn listening(process: Process, address: SocketAddr) -> Result<Process> {
    process.ready(|| Ok(TcpStream::connect(address)?))
}
