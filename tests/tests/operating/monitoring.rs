//! The list of metrics, and the rules and dashboard against a real Prometheus.

use crate::support::{Owned, Site, everything, files_under, http, repository, succeed, wait_for};
use serde_json::{Value, json};
use std::{
    collections::BTreeSet,
    fs,
    process::{Command, Stdio},
};

/// Dashboards written for Polkadot know these prefixes, so their names are not ours to tidy.
const KEPT_PREFIXES: [&str; 2] = ["substrate_", "polkadot_"];

fn is_metric(word: &str) -> bool {
    KEPT_PREFIXES.iter().chain(&["baton_"]).any(|prefix| word.starts_with(prefix))
        && word.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'))
}

pub(crate) fn documented_metrics() -> BTreeSet<String> {
    let page = fs::read_to_string(repository("docs/metrics.md")).unwrap();
    page.lines()
        .filter_map(|line| line.strip_prefix("| `")?.split(['`', '{']).next())
        .filter(|it| is_metric(it))
        .map(String::from)
        .collect()
}

/// A scrape would miss the metrics that appear only once something has happened, so this reads the source.
#[test]
fn the_page_of_metrics_lists_all_and_only_those_in_the_code() {
    let files = ["authoring", "node/src", "orchestrator/src", "subsystems"]
        .into_iter()
        .flat_map(|it| files_under(&repository(it)));
    let mut named = BTreeSet::new();
    for (path, source) in files {
        // RPC methods have names of the same shape.
        let path = path.strip_prefix(repository("")).unwrap().to_string_lossy();
        if path.ends_with(".rs")
            && !["tests", "src/rpc/", "src/cli/", "src/dev/"].iter().any(|it| path.contains(it))
        {
            named.extend(
                String::from_utf8(source).unwrap().split('"').filter(|it| is_metric(it)).map(String::from),
            );
        }
    }
    let documented = documented_metrics();
    assert_eq!(named.symmetric_difference(&documented).collect::<Vec<_>>(), Vec::<&String>::new());
    assert!(named.len() > 80);
}

#[test]
#[ignore = "needs prometheus and promtool"]
fn prometheus_scrapes_a_network_and_runs_every_query() {
    succeed(Command::new("promtool").args(["test", "rules"]).arg(repository("deploy/alerts.test.yml")));
    let site = Site::development(4, 1);
    site.configure(4, "collate = 2000");
    let _nodes = [0, 1, 2, 3, 4].map(|node| site.start(node));

    let targets = json!([0, 1, 2, 3].map(|node| format!("127.0.0.1:{}", site.port(node) + 1)));
    let config = fs::read_to_string(repository("deploy/prometheus.yml")).unwrap();
    site.write(
        "prometheus.yml",
        config.replace("[\"127.0.0.1:9615\"]", &targets.to_string()).replace("15s", "1s"),
    );
    fs::copy(repository("deploy/alerts.yml"), site.path("alerts.yml")).unwrap();
    let (port, mut prometheus) = (site.port(5), Command::new("prometheus"));
    prometheus.args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=tsdb",
        &format!("--web.listen-address=127.0.0.1:{port}"),
    ]);
    let _prometheus = Owned(prometheus.current_dir(site.path("")).stderr(Stdio::null()).spawn().unwrap());
    let api = |request: &str, body: &str| -> Option<Value> {
        http(port, request, "application/x-www-form-urlencoded", body)?.1.parse().ok()
    };
    let series = |query: &str| {
        let encoded: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let answer =
            wait_for("Prometheus answers", || api("POST /api/v1/query", &format!("query={encoded}")));
        assert_eq!(answer["status"], "success", "{query}: {answer}");
        answer["data"]["result"].as_array().unwrap().len()
    };
    wait_for("all validators are scraped", || {
        (series("baton_para_candidates_approved_total > 3") == 4).then_some(())
    });

    let dashboard: Value = fs::read_to_string(repository("deploy/dashboard.json")).unwrap().parse().unwrap();
    for target in
        dashboard["panels"].as_array().unwrap().iter().flat_map(|it| it["targets"].as_array().unwrap())
    {
        let query =
            target["expr"].as_str().unwrap().replace("$instance", ".*").replace("$__rate_interval", "1m");
        wait_for(&format!("{query} has data"), || (series(&query) > 0).then_some(()));
    }
    let (groups, tested) = (
        api("GET /api/v1/rules", "").unwrap(),
        fs::read_to_string(repository("deploy/alerts.test.yml")).unwrap(),
    );
    for rule in groups["data"]["groups"][0]["rules"].as_array().unwrap() {
        let (name, query) = (rule["name"].as_str().unwrap(), rule["query"].as_str().unwrap());
        assert!(rule["health"] == "ok" && rule["state"] != "firing", "{rule}");
        assert!(tested.contains(&format!("alertname: {name}\n")), "{name} has no unit test");
        series(query);
        // A quiet rule says nothing about whether its metrics exist.
        for metric in query.split(|it: char| !it.is_alphanumeric() && it != '_').filter(|it| is_metric(it)) {
            assert!(series(metric) >= 4, "{name} reads {metric}, which is not there");
        }
    }

    for node in [0, 4] {
        site.write("scrape", site.get(node, "/metrics").unwrap().1);
        let mut check = Command::new("promtool");
        let findings =
            check.args(["check", "metrics"]).stdin(fs::File::open(site.path("scrape")).unwrap()).output();
        for finding in everything(&findings.unwrap()).lines() {
            assert!(KEPT_PREFIXES.iter().any(|prefix| finding.starts_with(prefix)), "{finding}");
        }
    }
}
