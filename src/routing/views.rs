//! What the config says about who may serve whom. It changes only on a reload.

use std::collections::hash_map::{Entry, HashMap};
use std::iter;
use std::time::Duration;

use anyhow::Context;

use super::Channel;
use crate::config::ServiceId;
use crate::config::{Config, EdgeId, Name, RegionId};
use crate::placement::load::Limits;
use crate::placement::{KeyId, Placement, mix};

pub struct Views {
    /// Those of the config, and then stand-ins, which have no edges and see only some of the others.
    pub regions: Vec<Region>,
    pub services: Vec<Service>,
    pub edges: Vec<Edge>,
    pub answers: usize,
    /// Seconds.
    pub ttl: f64,
    pub requests_per_answer: f64,
    pub warm_up: Duration,
    /// Every edge has both address families.
    dual_stack: bool,
}

pub struct Service {
    pub name: Name,
    /// By the client's region, if only some regions serve it.
    stand_ins: Vec<RegionId>,
    /// The fixed share of each other CDN.
    pub overflow: Vec<f64>,
    /// Seconds.
    pub ttl: f64,
}

pub struct Region {
    pub name: String,
    pub edges: Vec<EdgeId>,
    placement: Placement,
    fallback: Vec<RegionId>,
    sees_the_rest: bool,
}

pub struct Edge {
    pub name: Name,
    pub region: RegionId,
    pub limits: Limits,
    /// It is not Waypost, so it reports nothing.
    pub foreign: bool,
    ipv4: bool,
    ipv6: bool,
    salt: [u64; 2],
}

impl Views {
    pub fn new(config: &Config) -> anyhow::Result<Self> {
        let mut members = vec![Vec::new(); config.regions.len()];
        for edge in config.edge_ids() {
            members[config[edge].region.index()].push(edge);
        }
        let regions = config.regions.iter().zip(members).map(|(region, edges)| {
            let weights = edges.iter().map(|&id| (config[id].name.as_str(), config[id].weight));
            let placement = Placement::new(config.routing.algorithm, weights)
                .with_context(|| format!("cannot place keys in region `{}`", region.name))?;
            let (name, fallback) = (region.name.to_string(), region.fallback.clone());
            Ok(Region { name, edges, placement, fallback, sees_the_rest: true })
        });
        let edges = config.edges.iter().map(|edge| Edge {
            name: edge.name.clone(),
            region: edge.region,
            limits: Limits::new(edge.capacity, edge.bandwidth),
            foreign: !edge.is_waypost(),
            ipv4: edge.addresses.iter().any(|address| address.is_ipv4()),
            ipv6: edge.addresses.iter().any(|address| address.is_ipv6()),
            salt: KeyId::from_parts(["shed/", &edge.name]).words(),
        });
        let edges: Vec<_> = edges.collect();
        let mut views = Self {
            services: Vec::new(),
            regions: regions.collect::<anyhow::Result<_>>()?,
            dual_stack: edges.iter().all(|edge| edge.ipv4 && edge.ipv6),
            edges,
            answers: config.routing.answers,
            ttl: config.routing.ttl.into(),
            requests_per_answer: config.routing.requests_per_answer,
            warm_up: config.routing.warm_up,
        };
        let mut known = HashMap::new();
        for id in config.service_ids() {
            let (steering, mut stand_ins) = (&config[id].steering, Vec::new());
            for region in config.region_ids().filter(|_| steering.regions.is_some()) {
                let view: Vec<_> = views
                    .view(region)
                    .filter(|&it| it.index() < config.regions.len() && steering.allows(it))
                    .collect();
                stand_ins.push(match known.entry(view) {
                    Entry::Occupied(entry) => *entry.get(),
                    Entry::Vacant(entry) => {
                        let id = views.add_stand_in(config, entry.key())?;
                        *entry.insert(id)
                    }
                });
            }
            let overflow = steering.overflow.iter().map(|it| it.share).collect();
            views.services.push(Service {
                name: config[id].name.clone(),
                stand_ins,
                overflow,
                ttl: config.ttl_of(id).into(),
            });
        }
        Ok(views)
    }

    fn add_stand_in(&mut self, config: &Config, view: &[RegionId]) -> anyhow::Result<RegionId> {
        let id = u16::try_from(self.regions.len() + 1)
            .context("services list too many different `regions`; give more of them the same")?
            - 1;
        let name = view.iter().map(|&region| format!("{}>", config[region].name)).collect();
        let placement = Placement::new(config.routing.algorithm, iter::empty::<(&str, u32)>())?;
        self.regions.push(Region {
            name,
            edges: Vec::new(),
            placement,
            fallback: view.into(),
            sees_the_rest: false,
        });
        Ok(RegionId(id))
    }

    /// The region whose view a client of `service` in `region` has.
    #[inline]
    pub fn seen_from(&self, service: Option<ServiceId>, region: RegionId) -> RegionId {
        service
            .and_then(|it| self.services.get(it.index())?.stand_ins.get(region.index()))
            .map_or(region, |it| *it)
    }

    /// The regions that a client in `region` may be sent to: its own, its fallbacks, the rest.
    #[inline]
    pub fn view(&self, region: RegionId) -> impl Iterator<Item = RegionId> + '_ {
        self.regions.get(region.index()).into_iter().flat_map(move |own| {
            let all = (0..self.regions.len() as u16 * u16::from(own.sees_the_rest)).map(RegionId);
            let rest = all.filter(move |other| *other != region && !own.fallback.contains(other));
            iter::once(region).chain(own.fallback.iter().copied()).chain(rest)
        })
    }

    /// One region's edges in the key's order.
    #[inline]
    pub fn order(&self, region: RegionId, key: KeyId) -> impl Iterator<Item = EdgeId> + '_ {
        let region = &self.regions[region.index()];
        region.placement.order(key).map(|member| region.edges[member])
    }

    /// The same as [`Views::order`], for walks that may go far. It allocates if they do.
    pub fn long_order(&self, region: RegionId, key: KeyId) -> impl Iterator<Item = EdgeId> + '_ {
        const HEAD: usize = 24;
        let Region { placement, edges, .. } = &self.regions[region.index()];
        let tail = iter::once_with(move || placement.full_order(key)).flatten().skip(HEAD);
        self.order(region, key).take(HEAD).chain(tail.map(|member| edges[member]))
    }

    /// Nobody knows how clients divide between a name's A and AAAA answers, so where both can be
    /// the same edges, they are one stream of traffic with one plan.
    #[inline]
    pub fn merged(&self, channel: Channel) -> Channel {
        if self.dual_stack && channel == Channel::Aaaa { Channel::A } else { channel }
    }

    pub fn edge_ids(&self) -> impl Iterator<Item = EdgeId> + use<> {
        (0..self.edges.len() as u16).map(EdgeId)
    }
}

impl Edge {
    #[inline]
    pub fn serves(&self, channel: Channel) -> bool {
        match channel {
            Channel::Redirect => true,
            Channel::A => self.ipv4,
            Channel::Aaaa => self.ipv6,
        }
    }

    /// Where a key stands in this edge's line, from 0 to 1. An edge that keeps a share of its keys
    /// keeps the front of the line, so every router sheds the same keys every time.
    #[inline]
    pub fn seniority(&self, key: KeyId) -> f64 {
        f64::from(mix(key.words(), self.salt)) / 2f64.powi(32)
    }
}
