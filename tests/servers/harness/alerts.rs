//! Runs the rules in `docs/alerts.yml` through `promtool`.

use std::{
    fs::{self, File},
    process::Command,
};

use serde_json::{Value, json};

use super::Scratch;

pub(crate) struct Alerts {
    series: Vec<Value>,
}

impl Alerts {
    /// Takes the series of Prometheus text. `course` turns a name and a value into an hour of samples,
    /// one a minute, in `promtool`'s notation.
    pub(crate) fn on(text: &str, course: impl Fn(&str, &str) -> String) -> Self {
        let samples = text.lines().filter(|line| !line.starts_with('#'));
        let series = samples.filter_map(|line| line.rsplit_once(' '));
        let series =
            series.map(|(name, value)| json!({ "series": name, "values": course(name, value) }));
        Self { series: series.collect() }
    }

    /// Adds the series of a second instance, which has only these gauges.
    #[cfg(feature = "metrics")]
    pub(crate) fn beside(mut self, mut other: Self) -> Self {
        for series in &mut other.series {
            let name = series["series"].as_str().unwrap();
            series["series"] = format!(r#"{name}{{instance="other"}}"#).into();
        }
        self.series.extend(other.series);
        self
    }

    /// At each minute, exactly these alerts must be firing, once each.
    #[track_caller]
    pub(crate) fn are(&self, expected: &[(u32, &[&str])]) {
        let checks = expected.iter().map(|(minute, names)| {
            let firing = names
                .iter()
                .map(|name| json!({ "labels": format!("{{alertname={name:?}}}"), "value": 1 }));
            json!({
                "expr": r#"count by (alertname) (ALERTS{alertstate="firing"})"#,
                "eval_time": format!("{minute}m"),
                "exp_samples": Vec::from_iter(firing),
            })
        });
        // JSON is YAML.
        let test = json!({
            "rule_files": [concat!(env!("CARGO_MANIFEST_DIR"), "/docs/alerts.yml")],
            "tests": [{ "interval": "1m", "input_series": self.series, "promql_expr_test": Vec::from_iter(checks) }],
        });
        let scratch = Scratch::new();
        fs::write(scratch.file("test.yml"), test.to_string()).unwrap();
        succeeds(Command::new("promtool").args(["test", "rules", &scratch.file("test.yml")]));
    }

    /// The text must parse, and keep to the conventions for names.
    #[track_caller]
    pub(crate) fn lint(text: &str) {
        let scratch = Scratch::new();
        fs::write(scratch.file("text"), text).unwrap();
        let text = File::open(scratch.file("text")).unwrap();
        succeeds(Command::new("promtool").args(["check", "metrics"]).stdin(text));
    }
}

#[track_caller]
fn succeeds(promtool: &mut Command) {
    let output = promtool.output().expect("tests/run installs promtool");
    let printed = [output.stdout, output.stderr].concat();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&printed));
}
