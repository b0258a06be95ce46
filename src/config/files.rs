//! The files that a config names, and that all its nodes need alike.

use std::path::{Path, PathBuf};

use super::Config;

pub struct NamedFile<'a> {
    pub path: &'a mut PathBuf,
    pub is_for_routers: bool,
    /// It may include others.
    pub is_zone: bool,
}

impl Config {
    /// Where relative paths start.
    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    /// All but the secret.
    pub fn files_mut(&mut self) -> impl Iterator<Item = NamedFile<'_>> {
        let zones = self
            .zone_file
            .iter_mut()
            .chain(self.extra_zones.iter_mut().flat_map(|it| &mut it.file));
        let routers = self
            .routing
            .coverage_zones
            .iter_mut()
            .chain(self.dns.dnssec.iter_mut().map(|it| &mut it.keys));
        let tls = self.tls.iter_mut().flat_map(|tls| {
            tls.certificates
                .iter_mut()
                .flat_map(|it| [&mut it.cert, &mut it.key])
                .chain(tls.acme.iter_mut().flat_map(|it| &mut it.ca_file))
        });
        let services = self.services.iter_mut().flat_map(|service| {
            let own = service
                .cache
                .origin_ca
                .iter_mut()
                .chain(service.s3.iter_mut().map(|it| &mut it.credentials_file));
            own.chain(&mut service.signing_keys)
                .chain(service.error_pages.iter_mut().map(|it| &mut it.file))
        });
        let named =
            |is_for_routers, is_zone| move |path| NamedFile { path, is_for_routers, is_zone };
        let all = self.routing.geoip.iter_mut().chain(tls).chain(services);
        zones
            .map(named(true, true))
            .chain(routers.map(named(true, false)))
            .chain(all.map(named(false, false)))
    }
}
