//! A node's Prometheus registry.

use parking_lot::Mutex;
use prometheus::{
    Gauge, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts,
    Registry, TextEncoder, core::Collector,
};
use std::{any::Any, collections::BTreeMap, sync::Arc};

/// Bucket bounds for durations from a message handler's to a block's.
const SECONDS_BUCKETS: [f64; 10] = [0.0001, 0.0005, 0.002, 0.01, 0.05, 0.2, 0.5, 2.0, 6.0, 20.0];

/// Each method registers a metric or returns the one of that name, so a restarted subsystem keeps its counts.
///
/// # Panics
/// If a name is malformed or is asked for with two types. Names are constants, so that is a bug.
#[derive(Clone, Default)]
pub struct Metrics {
    registry: Registry,
    known: Arc<Mutex<BTreeMap<&'static str, Box<dyn Known>>>>,
}

trait Known: Collector + Any {}

impl<M: Collector + Any> Known for M {}

impl Metrics {
    fn get<M>(&self, name: &'static str, new: impl FnOnce() -> prometheus::Result<M>) -> M
    where
        M: Collector + Clone + 'static,
    {
        let mut known = self.known.lock();
        let metric = known.entry(name).or_insert_with(|| {
            let metric = new().expect("metric names and labels are well formed");
            self.registry.register(Box::new(metric.clone())).expect("each name is registered once");
            Box::new(metric)
        });
        (&**metric as &dyn Any).downcast_ref::<M>().expect("each metric has one type").clone()
    }

    pub fn counter(&self, name: &'static str, help: &str) -> IntCounter {
        self.get(name, || IntCounter::new(name, help))
    }

    pub fn counters(&self, name: &'static str, help: &str, labels: &[&str]) -> IntCounterVec {
        self.get(name, || IntCounterVec::new(Opts::new(name, help), labels))
    }

    pub fn gauge(&self, name: &'static str, help: &str) -> IntGauge {
        self.get(name, || IntGauge::new(name, help))
    }

    pub fn float_gauge(&self, name: &'static str, help: &str) -> Gauge {
        self.get(name, || Gauge::new(name, help))
    }

    pub fn gauges(&self, name: &'static str, help: &str, labels: &[&str]) -> IntGaugeVec {
        self.get(name, || IntGaugeVec::new(Opts::new(name, help), labels))
    }

    /// A histogram of durations in seconds.
    pub fn timer(&self, name: &'static str, help: &str) -> Histogram {
        self.get(name, || {
            Histogram::with_opts(HistogramOpts::new(name, help).buckets(SECONDS_BUCKETS.into()))
        })
    }

    pub fn timers(&self, name: &'static str, help: &str, labels: &[&str]) -> HistogramVec {
        self.get(name, || {
            HistogramVec::new(HistogramOpts::new(name, help).buckets(SECONDS_BUCKETS.into()), labels)
        })
    }

    /// All metrics in Prometheus's text format.
    pub fn render(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }

    /// The sum of the counters or gauges called `name` that have all of `labels`.
    pub fn value(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        self.series(name)
            .into_iter()
            .filter(|(own, _)| {
                labels.iter().all(|(key, value)| own.get(*key).is_some_and(|own| own == value))
            })
            .fold(0.0, |sum, (_, value)| sum + value)
    }

    /// The labels and value of each counter or gauge called `name`, in the order of the labels.
    pub fn series(&self, name: &str) -> Vec<(BTreeMap<String, String>, f64)> {
        let families = self.known.lock().get(name).map(|metric| metric.collect()).unwrap_or_default();
        let mut series: Vec<_> = families
            .iter()
            .flat_map(|family| family.get_metric())
            .map(|metric| {
                let labels =
                    metric.get_label().iter().map(|label| (label.name().into(), label.value().into()));
                (labels.collect(), metric.get_counter().get_value() + metric.get_gauge().get_value())
            })
            .collect();
        series.sort_by(|a: &(BTreeMap<_, _>, f64), b| a.0.cmp(&b.0));
        series
    }
}
