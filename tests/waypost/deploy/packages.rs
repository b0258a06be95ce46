use std::os::unix::fs::MetadataExt;
use std::process::Command;

use super::{project, read};
use crate::support::{Cdn, Process, eventually, run};

#[tokio::test]
#[ignore = "needs root, dpkg and systemd-sysusers"]
async fn the_package_installs_a_program_its_units_and_its_user() {
    let folder = tempfile::tempdir().unwrap();
    let (root, program) = (folder.path().join("root"), folder.path().join("program"));
    run(Command::new("strip").arg("-o").arg(&program).arg(env!("CARGO_BIN_EXE_waypost")))
        .await
        .ok();
    let package = run(Command::new(project("deploy/package"))
        .arg("deb")
        .arg(program)
        .env("PACKAGES", folder.path()))
    .await
    .ok();
    for path in ["etc", "var/lib/dpkg"] {
        std::fs::create_dir_all(root.join(path)).unwrap();
    }
    let mut dpkg = Command::new("dpkg");
    dpkg.arg("--root").arg(&root).args([
        "--log=/dev/null",
        "--force-depends",
        "--force-script-chrootless",
        "--install",
        package.trim(),
    ]);
    run(&mut dpkg).await.ok();

    let version = run(Command::new(root.join("usr/bin/waypost")).arg("--version")).await.ok();
    assert!(version.contains(env!("CARGO_PKG_VERSION")), "{version}");
    let text = |path| std::fs::read_to_string(root.join(path)).unwrap();
    assert!(
        text("lib/systemd/system/waypost-edge@.service")
            .contains("ExecStart=/usr/bin/waypost edge")
    );
    let settings = root.join("etc/waypost").metadata().unwrap();
    assert!(
        settings.mode() & 0o7777 == 0o2750
            && text("etc/group").contains(&format!("waypost:x:{}:", settings.gid()))
    );
}

#[tokio::test]
#[ignore = "needs root and setcap"]
async fn the_entrypoint_of_the_compose_file_binds_low_ports_without_new_privileges() {
    let compose = read("deploy/docker/compose.yaml");
    let entrypoint =
        compose.split("entrypoint: [").nth(1).unwrap().split(", waypost]").next().unwrap();
    let mut cdn = Cdn::new();
    cdn.router("ns1", "").replace(&format!("dns = {}", Cdn::DNS), "dns = 53");
    let (program, config) = (cdn.path("waypost"), cdn.config());
    run(Command::new("cp").arg(env!("CARGO_BIN_EXE_waypost")).arg(&program)).await.ok();
    run(Command::new("chown").args(["-R", "10001"]).arg(cdn.path(""))).await.ok();
    run(Command::new("setcap").arg("cap_net_bind_service=+ep").arg(&program)).await.ok();

    // What Docker does for that file.
    let mut command = Command::new("setpriv");
    command.args(["--no-new-privs", "--bounding-set=-all,+net_bind_service,+setuid,+setgid"]);
    command
        .args(entrypoint.split(',').map(str::trim))
        .arg(program)
        .args(["router", "-c"])
        .arg(config);
    let router = Process::spawn(&mut command, &cdn.path("ns1.log"));
    eventually("it listens", async || {
        tokio::net::TcpStream::connect(cdn.address("ns1", 53)).await.is_ok()
    })
    .await;
    let status = std::fs::read_to_string(format!("/proc/{}/status", router.pid())).unwrap();
    assert!(
        status.contains("Uid:\t10001") && status.contains("CapPrm:\t0000000000000400"),
        "{status}"
    );
}
