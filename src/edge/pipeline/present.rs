//! Deliver, for clients: what the config changes about a response. Stored copies keep none of it.

use super::admit::Admitted;
use super::answer::Answer;
use super::links::Address;
use super::outcome::Source;
use super::settings::Settings;
use crate::edge::upstream::Backend;
use crate::routing::rules::Ruling;

pub struct Presentation {
    pub address: Address,
    ruling: Option<Box<Ruling>>,
    replaces_origins_errors: bool,
}

impl Presentation {
    pub fn new(
        settings: &Settings,
        admitted: &Admitted,
        address: Address,
        ruling: Option<Box<Ruling>>,
    ) -> Self {
        let pages = &settings.error_pages[admitted.request.backend.id.index()];
        // The error of a form is the form again, with what is wrong in it.
        let replaces_origins_errors =
            admitted.method.is_safe() && pages.replace_origins_for(&admitted.request.received);
        Self { address, ruling, replaces_origins_errors }
    }

    pub fn apply(&self, settings: &Settings, backend: &Backend, answer: &mut Answer) {
        if answer.outcome.source != Source::Rule {
            self.address.map_links(backend, answer.response.headers_mut());
        }
        settings.error_pages[backend.id.index()].apply(answer, self.replaces_origins_errors);
        for &rule in self.ruling.iter().flat_map(|ruling| &ruling.met) {
            let edits = &backend.service().rules[rule].response_headers;
            edits.iter().for_each(|edit| edit.apply(answer.response.headers_mut()));
        }
    }
}
