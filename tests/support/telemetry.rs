use std::{fs, sync::Arc};

use metrics_util::debugging::{DebuggingRecorder, Snapshotter};
use tempfile::NamedTempFile;

/// The process's events and metrics. Both are global, so a binary that uses this has one test.
pub(crate) struct Telemetry {
    log: NamedTempFile,
    pub(crate) metrics: Snapshotter,
}

impl Telemetry {
    pub(crate) fn install(level: tracing::Level) -> Self {
        let log = NamedTempFile::new().unwrap();
        let writer = Arc::new(log.reopen().unwrap());
        tracing_subscriber::fmt().with_ansi(false).with_max_level(level).with_writer(writer).init();
        let recorder = DebuggingRecorder::new();
        let metrics = recorder.snapshotter();
        recorder.install().unwrap();
        Self { log, metrics }
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.log.path()).unwrap()
    }
}
