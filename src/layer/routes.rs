//! Finds the rules that hold for a request.

use std::sync::Arc;

use http::Request;

use super::rules::Rules;
use crate::{
    config_error::ConfigError,
    request::{copy_of_head, find_by_path},
};

/// `matchit` names parameters with one letter each, and panics past them.
const MAX_PARAMETERS: usize = 25;

/// All that a layer and its clones share. It is aligned away from its reference count, which every
/// request writes to.
#[repr(align(128))]
pub(super) struct Routes {
    pub(super) default: Arc<Rules>,
    by_pattern: Option<matchit::Router<Arc<Rules>>>,
    pub(super) has_tracked_route: bool,
}

impl Routes {
    pub(super) fn new(default: Rules) -> Self {
        Self { default: Arc::new(default), by_pattern: None, has_tracked_route: false }
    }

    pub(super) fn add(&mut self, pattern: &str, rules: Rules) -> Result<(), ConfigError> {
        let invalid = |problem: &dyn std::fmt::Display| {
            ConfigError::new("route", format!("{pattern:?}: {problem}"))
        };
        if let Some(problem) = pattern_problem(pattern) {
            return Err(invalid(&problem));
        }
        self.has_tracked_route |= rules.engine.settings.tracked_for.is_some();
        self.by_pattern
            .get_or_insert_default()
            .insert(pattern, Arc::new(rules))
            .map_err(|error| invalid(&error))
    }

    pub(super) fn of<B>(&self, request: &Request<B>) -> &Arc<Rules> {
        if self.by_pattern.is_none() {
            return &self.default;
        }
        match &self.default.reader.path {
            Some(path) => {
                self.at(path(&copy_of_head(request)).split('?').next().unwrap_or_default())
            }
            None => find_by_path(request.uri(), request.extensions(), |path| self.find(path))
                .unwrap_or(&self.default),
        }
    }

    pub(super) fn at(&self, path: &str) -> &Arc<Rules> {
        self.find(path).unwrap_or(&self.default)
    }

    /// A label has the path as it was sent, from which middleware may have taken a final slash.
    pub(super) fn of_label(&self, path: &str) -> &Arc<Rules> {
        self.find(path).unwrap_or_else(|| self.at(path.trim_end_matches('/')))
    }

    fn find(&self, path: &str) -> Option<&Arc<Rules>> {
        Some(self.by_pattern.as_ref()?.at(path).ok()?.value)
    }
}

/// What would make a pattern match nothing, or not what it seems to.
pub(crate) fn pattern_problem(pattern: &str) -> Option<&'static str> {
    if !pattern.starts_with('/') {
        Some("a pattern starts with a slash")
    } else if pattern.split('/').any(|segment| segment.starts_with([':', '*'])) {
        Some("a parameter is written {name}, and the rest of a path {*name}")
    } else if pattern.contains(['?', '#', ' ']) {
        Some("a pattern is a path as it is sent, with no query, fragment or space")
    } else if pattern.matches('{').count() > MAX_PARAMETERS {
        Some("it has over 25 parameters")
    } else {
        None
    }
}
