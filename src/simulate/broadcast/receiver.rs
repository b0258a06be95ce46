//! The receiver's cache. It knows how likely each object is.

use super::schedule::Schedule;
use crate::caching::pix;

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Method {
    /// On a miss, evict the least recently used
    Lru,
    /// On a miss, evict the least likely
    #[value(aliases = ["p", "mpa"])]
    MostProbable,
    /// On a miss, evict the least likely for how often it comes by
    Pix,
    /// Pairs of objects take turns in one place, each as it comes by
    TagTeam,
    /// Take whatever comes by, if its likelihood times the time until it next comes beats one in the cache
    #[value(alias = "pxt")]
    Pt,
}

pub struct Receiver<'a> {
    schedule: &'a Schedule,
    probabilities: &'a [f64],
    method: Method,
    room: usize,
    held: Vec<usize>,
    /// By object: the number of the last request for it, if it is held.
    last_used: Vec<Option<u64>>,
    requests: u64,
    /// By object, under tag-team: its place in the cache, if it has one.
    places: Vec<Option<usize>>,
    /// The last slot that has gone by.
    now: u64,
}

impl<'a> Receiver<'a> {
    pub fn new(
        schedule: &'a Schedule,
        probabilities: &'a [f64],
        method: Method,
        room: usize,
    ) -> Self {
        let (room, last_used) = (room.min(probabilities.len()), vec![None; probabilities.len()]);
        let mut receiver = Self {
            schedule,
            probabilities,
            method,
            room,
            held: Vec::new(),
            last_used,
            requests: 0,
            places: Vec::new(),
            now: 0,
        };
        if method == Method::TagTeam {
            (receiver.places, receiver.held) = (receiver.teams(), vec![usize::MAX; room]);
        }
        receiver
    }

    pub fn hit(&mut self, object: usize) -> bool {
        self.requests += 1;
        self.last_used[object].as_mut().map(|last| *last = self.requests).is_some()
    }

    /// A missed object has arrived.
    pub fn take(&mut self, object: usize) {
        if !matches!(self.method, Method::TagTeam | Method::Pt) {
            self.offer(object);
        }
    }

    pub fn listen_until(&mut self, slot: u64) {
        while self.now < slot && matches!(self.method, Method::TagTeam | Method::Pt) {
            self.now += 1;
            let object = self.schedule.at(self.now);
            match self.places.get(object) {
                _ if self.last_used[object].is_some() => {}
                Some(&Some(place)) => self.put(object, place),
                Some(None) => {}
                None => self.offer(object),
            }
        }
    }

    /// Keeps it if there is room, or if it is worth more than the least that is held.
    fn offer(&mut self, object: usize) {
        if self.held.len() < self.room {
            self.held.push(usize::MAX);
            return self.put(object, self.held.len() - 1);
        }
        let least = self
            .held
            .iter()
            .map(|&held| self.value(held))
            .enumerate()
            .min_by(|a, b| a.1.total_cmp(&b.1));
        if let Some((place, _)) = least.filter(|(_, value)| *value < self.value(object)) {
            self.put(object, place);
        }
    }

    fn put(&mut self, object: usize, place: usize) {
        self.last_used
            .get_mut(std::mem::replace(&mut self.held[place], object))
            .and_then(Option::take);
        self.last_used[object] = Some(self.requests);
    }

    fn value(&self, object: usize) -> f64 {
        let probability = self.probabilities[object];
        match self.method {
            Method::Lru => self.last_used[object].unwrap_or(u64::MAX) as f64,
            Method::MostProbable => probability,
            Method::Pix | Method::TagTeam => {
                pix::value(probability, self.schedule.frequency(object))
            }
            Method::Pt => probability * (self.schedule.next(object, self.now) - self.now) as f64,
        }
    }

    /// An object with half a place saves three quarters of what it would with a whole one. So those worth
    /// most keep a place each, and the next are paired, each with one that comes half a round later.
    fn teams(&self) -> Vec<Option<usize>> {
        let mut ranked: Vec<_> = (0..self.probabilities.len()).collect();
        ranked.sort_by(|&a, &b| self.value(b).total_cmp(&self.value(a)));
        let is_better_alone = |nth: usize| {
            ranked
                .get(2 * self.room - nth - 1)
                .is_none_or(|&last| self.value(ranked[nth]) > 3.0 * self.value(last))
        };
        let (alone, mut places) = (
            (0..self.room).take_while(|&nth| is_better_alone(nth)).count(),
            vec![None; ranked.len()],
        );
        let mut paired: Vec<_> = ranked.drain(alone..).take(2 * (self.room - alone)).collect();
        paired.sort_by(|&a, &b| {
            self.schedule
                .frequency(a)
                .total_cmp(&self.schedule.frequency(b))
                .then(self.schedule.next(a, 0).cmp(&self.schedule.next(b, 0)))
        });
        let (mut teams, mut odd): (Vec<_>, Vec<_>) =
            (ranked.iter().map(|&it| [it, it]).collect(), Vec::new());
        for tier in
            paired.chunk_by(|&a, &b| self.schedule.frequency(a) == self.schedule.frequency(b))
        {
            let (early, late) = tier.split_at(tier.len() / 2);
            teams.extend(early.iter().zip(late).map(|(&a, &b)| [a, b]));
            odd.extend(late.get(early.len()).copied());
        }
        teams.extend(odd.chunks(2).map(|pair| [pair[0], pair[pair.len() - 1]]));
        teams
            .iter()
            .enumerate()
            .for_each(|(place, team)| team.iter().for_each(|&object| places[object] = Some(place)));
        places
    }
}
