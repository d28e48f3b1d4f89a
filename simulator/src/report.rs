//! One self-contained page about a run. All charts share the time axis, in slots.

use crate::{
    Outcome,
    monitor::{BlockRecord, CandidateRecord, History},
};
use baton_primitives::Hash;
use std::{collections::BTreeMap, fmt::Write};

const LEFT_MARGIN: f64 = 120.0;
const ROW_HEIGHT: f64 = 26.0;
const CANDIDATE_ROW_HEIGHT: f64 = 12.0;
const LAG_HEIGHT: f64 = 110.0;
/// A longer run shows the candidates that were disputed, and the first of the others.
const MAX_CANDIDATE_ROWS: usize = 400;

const STYLE: &str = "
body{font:15px/1.5 system-ui,sans-serif;color:#1c2330;margin:2rem;background:#fff}
h2{font-size:1.1rem;margin:1.8rem 0 .2rem}p{margin:.2rem 0}code{overflow-wrap:anywhere}
.chart{overflow-x:auto}svg{display:block}text{font-size:10px;fill:#5a6472}
td{padding:0 1rem 0 0;vertical-align:top}td:first-child{text-align:right;color:#5a6472}
.bad{color:#b3261e}.good{color:#1b7f3b}.key{margin-right:1rem}
.key i{display:inline-block;width:.8em;height:.8em;border-radius:50%;margin-right:.3em}
.grid{stroke:#e6e9ee}.event{stroke:#d99a00;stroke-dasharray:3 3}.edge{stroke:#9aa4b2;fill:none}";

const FINAL: &str = "#1b7f3b";
const OPEN: &str = "#9aa4b2";
const LOST: &str = "#b3261e";
const BACKED: &str = "#2f6fdd";
const INCLUDED: &str = "#8a4fd0";
const APPROVED: &str = "#d99a00";

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn legend(keys: &[(&str, &str)]) -> String {
    keys.iter().fold(String::new(), |html, (colour, name)| {
        html + &format!("<span class=key><i style=\"background:{colour}\"></i>{name}</span>")
    })
}

struct Axis<'a> {
    history: &'a History,
    slots: u64,
    slot_width: f64,
}

impl Axis<'_> {
    fn x(&self, slot: f64) -> f64 {
        LEFT_MARGIN + slot * self.slot_width
    }

    /// A chart with the slots along its top, and a dashed line at each event.
    fn chart(&self, height: f64, body: &str) -> String {
        let (width, height) = (self.x(self.slots as f64) + 30.0, height + 24.0);
        let mut svg =
            format!("<div class=chart><svg width={width:.0} height={height:.0}><text x=0 y=10>slot</text>");
        for slot in (0..=self.slots).step_by(5 * (12.0 / self.slot_width).ceil() as usize) {
            let x = self.x(slot as f64);
            let _ = write!(
                svg,
                "<path class=grid d=\"M{x:.1} 14V{height:.0}\"/><text x={x:.1} y=10 text-anchor=middle>{slot}</text>"
            );
        }
        for (slot, event) in &self.history.events {
            let _ = write!(
                svg,
                "<path class=event d=\"M{:.1} 14V{height:.0}\"><title>{}</title></path>",
                self.x(*slot),
                escape(event)
            );
        }
        format!("{svg}<g transform=\"translate(0 20)\">{body}</g></svg></div>")
    }

    /// The finalized chain keeps the top row; each fork takes the first row that is free when it begins.
    fn fork_tree(&self) -> String {
        let mut blocks: Vec<(&Hash, &BlockRecord)> = self.history.blocks.iter().collect();
        blocks.sort_by(|a, b| a.1.seen.total_cmp(&b.1.seen).then(a.1.number.cmp(&b.1.number)));
        let last_final =
            blocks.iter().filter(|(_, block)| block.finalized.is_some()).map(|(_, block)| block.number).max();
        let (mut placed, mut rows) = (BTreeMap::<Hash, (f64, usize)>::new(), vec![(Hash::default(), 0.0)]);
        let (mut edges, mut dots) = (String::new(), String::new());
        let y = |row: usize| (row as f64 + 0.6) * ROW_HEIGHT;
        for (hash, block) in blocks {
            let parent = placed.get(&block.parent).copied();
            let continues = parent.filter(|(_, row)| {
                rows[*row].0 == block.parent && (*row > 0 || Some(block.number) > last_final)
            });
            let free = || (1..rows.len()).find(|row| rows[*row].1 + 1.5 < block.seen).unwrap_or(rows.len());
            let row = if block.finalized.is_some() { 0 } else { continues.map_or_else(free, |(_, row)| row) };
            rows.resize(rows.len().max(row + 1), (*hash, 0.0));
            rows[row] = (*hash, block.seen);
            let x = self.x(block.seen);
            placed.insert(*hash, (x, row));
            if let Some((parent_x, parent_row)) = parent {
                let _ = write!(
                    edges,
                    "<path class=edge d=\"M{parent_x:.1} {:.1}L{x:.1} {:.1}\"/>",
                    y(parent_row),
                    y(row)
                );
            }
            let colour = if block.finalized.is_some() {
                FINAL
            } else if block.reverted {
                LOST
            } else {
                OPEN
            };
            let (author, radius) = match block.author {
                Some((index, primary)) => (format!(" by authority {index}"), if primary { 6 } else { 4 }),
                None => (String::new(), 4),
            };
            let title =
                format!("#{} {hash:#}{author}, {} candidates included", block.number, block.included.len());
            let _ = write!(
                dots,
                "<circle cx={x:.1} cy={:.1} r={radius} fill={colour}><title>{title}</title></circle>",
                y(row)
            );
            if row == 0 && block.number % 5 == 0 && self.slot_width > 8.0 {
                let _ = write!(dots, "<text x={x:.1} y=5 text-anchor=middle>#{}</text>", block.number);
            }
        }
        self.chart(rows.len() as f64 * ROW_HEIGHT + 6.0, &(edges + &dots))
    }

    fn lag(&self) -> String {
        let most = self.history.lag.iter().copied().max().unwrap_or(0).max(2);
        let y = |lag: u32| LAG_HEIGHT * (1.0 - f64::from(lag) / f64::from(most)) + 4.0;
        let points: Vec<_> = (1..)
            .zip(&self.history.lag)
            .map(|(slot, lag)| format!("{:.1},{:.1}", self.x(f64::from(slot)), y(*lag)))
            .collect();
        let mut body =
            format!("<polyline points=\"{}\" fill=none stroke={BACKED} stroke-width=2 />", points.join(" "));
        for lag in [0, most / 2, most] {
            let _ = write!(
                body,
                "<text x={} y={:.1} text-anchor=end>{lag} blocks</text>",
                LEFT_MARGIN - 8.0,
                y(lag) + 3.0
            );
        }
        self.chart(LAG_HEIGHT + 10.0, &body)
    }

    fn candidates(&self) -> String {
        let stages = |it: &CandidateRecord| {
            [
                (it.seconded, OPEN),
                (it.backed, BACKED),
                (it.included, INCLUDED),
                (it.last_approval, APPROVED),
                (it.disputed, LOST),
                (it.finalized, FINAL),
            ]
        };
        let times =
            |it: &CandidateRecord| stages(it).into_iter().filter_map(|(time, _)| time).collect::<Vec<_>>();
        let start = |it: &CandidateRecord| times(it).into_iter().fold(f64::MAX, f64::min);
        let mut rows: Vec<_> = self.history.candidates.iter().collect();
        rows.sort_by(|a, b| start(a.1).total_cmp(&start(b.1)));
        let shown = rows
            .into_iter()
            .enumerate()
            .filter(|(position, (_, it))| *position < MAX_CANDIDATE_ROWS || it.disputed.is_some());
        let (mut body, mut y) = (String::new(), 0.0);
        for (_, (hash, record)) in shown {
            y += CANDIDATE_ROW_HEIGHT;
            let (from, to) = (self.x(start(record)), self.x(times(record).into_iter().fold(0.0, f64::max)));
            let _ = write!(body, "<g><title>{hash}: {} approvals</title>", record.approvers.len());
            let _ = write!(
                body,
                "<text x=0 y={:.0}>{} {hash:#}</text><path class=edge d=\"M{from:.1} {y}H{to:.1}\"/>",
                y + 3.0,
                record.para
            );
            for (time, colour) in
                stages(record).into_iter().filter_map(|(time, colour)| Some((time?, colour)))
            {
                let radius = if colour == INCLUDED { 5 } else { 3 };
                let _ = write!(body, "<circle cx={:.1} cy={y} r={radius} fill={colour} />", self.x(time));
            }
            body += "</g>";
        }
        self.chart(y + CANDIDATE_ROW_HEIGHT, &body)
    }
}

pub(crate) fn page(outcome: &Outcome) -> String {
    let Outcome { seed, digest, finalized, violations, slots, history, .. } = outcome;
    let axis =
        Axis { history, slots: *slots, slot_width: (1050.0 / (*slots).max(1) as f64).clamp(2.0, 36.0) };
    let verdict: String = match violations.as_slice() {
        [] => "<p class=good>Every invariant held.</p>".into(),
        broken => broken
            .iter()
            .fold(String::new(), |html, it| html + &format!("<p class=bad>{}</p>", escape(&it.to_string()))),
    };
    let events = history.events.iter().fold(String::new(), |html, (slot, event)| {
        html + &format!("<tr><td>slot {slot:.1}<td>{}", escape(event))
    });
    format!(
        "<!doctype html><html lang=en><meta charset=utf-8><title>Baton simulation, seed {seed}</title><style>{STYLE}</style>\
         <h1>Seed {seed}</h1><p>{slots} slots, finalized up to #{finalized}. Digest <code>{digest}</code></p>{verdict}\
         <h2>Faults and events</h2><p>Each is a dashed line in the charts.</p><table>{events}</table>\
         <h2>Fork tree</h2><p>{} Larger dots are primary slots.</p>{}<h2>Finality lag</h2>{}<h2>Candidates</h2><p>{}</p>{}",
        legend(&[(FINAL, "finalized"), (OPEN, "abandoned or not final yet"), (LOST, "reverted")]),
        axis.fork_tree(),
        axis.lag(),
        legend(&[
            (OPEN, "seconded"),
            (BACKED, "backed"),
            (INCLUDED, "included"),
            (APPROVED, "last approval"),
            (LOST, "disputed"),
            (FINAL, "finalized")
        ]),
        axis.candidates(),
    )
}
