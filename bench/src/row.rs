//! One workload's rate and latencies.

use std::fmt;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

#[derive(Clone, Copy)]
pub(crate) enum Unit {
    Operations,
    /// Each operation moves one.
    Mebibytes,
}

/// What a node has asked of its devices.
#[derive(Clone, Copy)]
pub(crate) struct Cost {
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub writes: u64,
    pub flushes: u64,
    pub checkpoints: u64,
}

impl Cost {
    /// A node that restarts counts from zero again, and then the figures mean little.
    pub(crate) fn since(self, before: Self) -> Self {
        Self {
            read_bytes: self.read_bytes.saturating_sub(before.read_bytes),
            written_bytes: self.written_bytes.saturating_sub(before.written_bytes),
            writes: self.writes.saturating_sub(before.writes),
            flushes: self.flushes.saturating_sub(before.flushes),
            checkpoints: self.checkpoints.saturating_sub(before.checkpoints),
        }
    }
}

/// Prints as `name value unit` lines: the rate, three latencies, and the cost if it is known.
pub struct Row {
    name: &'static str,
    unit: Unit,
    started: Instant,
    elapsed: Duration,
    nanos: Histogram<u64>,
    pub(crate) cost: Option<Cost>,
    /// The latencies since the last [`sift`](Self::sift), once there has been one.
    recent_nanos: Option<Vec<u64>>,
    /// Those of the operations that met no checkpoint.
    calm_nanos: Histogram<u64>,
}

impl Row {
    pub(crate) fn start(name: &'static str, unit: Unit) -> Self {
        let nanos =
            Histogram::new_with_max(3600 * 1_000_000_000, 3).expect("these are valid bounds");
        Self {
            name,
            unit,
            started: Instant::now(),
            elapsed: Duration::ZERO,
            calm_nanos: nanos.clone(),
            nanos,
            cost: None,
            recent_nanos: None,
        }
    }

    pub(crate) fn restart(&mut self) {
        self.started = Instant::now();
    }

    /// With that of another thread, which has run at the same time.
    pub(crate) fn merge(mut self, other: Self) -> Self {
        let end = (self.started + self.elapsed).max(other.started + other.elapsed);
        self.started = self.started.min(other.started);
        self.elapsed = end - self.started;
        self.nanos.add(other.nanos).expect("all rows have the same bounds");
        self
    }

    /// Counts an operation that ends now.
    pub(crate) fn record(&mut self, began: Instant) {
        let now = Instant::now();
        let nanos = (now - began).as_nanos() as u64;
        self.nanos.saturating_record(nanos);
        self.recent_nanos.iter_mut().for_each(|recent| recent.push(nanos));
        self.elapsed = now - self.started;
    }

    /// Says whether the node was free of checkpoints since the last call.
    pub(crate) fn sift(&mut self, calm: bool) {
        let recent = self.recent_nanos.get_or_insert_default().drain(..);
        recent.filter(|_| calm).for_each(|nanos| self.calm_nanos.saturating_record(nanos));
    }

    pub(crate) fn elapsed(&self) -> Duration {
        self.elapsed
    }

    pub(crate) fn operations(&self) -> u64 {
        self.nanos.len()
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let unit = match self.unit {
            Unit::Operations => "ops/s",
            Unit::Mebibytes => "MiB/s",
        };
        write!(
            f,
            "{} {:.0} {unit}",
            self.name,
            self.operations() as f64 / self.elapsed.as_secs_f64()
        )?;
        for percent in [50.0, 99.0, 99.9] {
            write!(
                f,
                "\n{}_p{percent} {:.1} us",
                self.name,
                self.nanos.value_at_percentile(percent) as f64 / 1000.0
            )?;
        }
        let Some(cost) = self.cost else { return Ok(()) };
        let counts =
            [("bytes", cost.written_bytes), ("writes", cost.writes), ("flushes", cost.flushes)];
        for (what, count) in counts {
            let each = count as f64 / self.operations() as f64;
            write!(f, "\n{}_device_{what} {each:.3} {what}/op", self.name)?;
        }
        write!(f, "\n{}_checkpoints {} count", self.name, cost.checkpoints)?;
        if self.calm_nanos.is_empty() {
            return Ok(());
        }
        let micros = self.calm_nanos.value_at_percentile(99.0) as f64 / 1000.0;
        write!(f, "\n{}_p99_between_checkpoints {micros:.1} us", self.name)
    }
}
