//! Taking back the files that the index has lost, as a power cut can make it.

use crate::{
    AvailabilityStore,
    blob::{self, BlobId},
    bundle::{self, BundleId},
    index::Index,
};
use actix::Context;
use baton_orchestrator::{Detach, Work};
use baton_store::{Blobs, DiskError};
use prometheus::IntCounter;

/// One step finds no more files once it has this many parts.
const PARTS_PER_STEP: usize = 4096;

impl AvailabilityStore {
    pub(crate) fn adopt_orphans(&mut self, ctx: &mut Context<Self>) {
        let blobs = self.edges.disk.blobs.clone();
        let list = move || Ok([blobs.list(blob::NAME_PREFIX)?, blobs.list(bundle::NAME_PREFIX)?].concat());
        ctx.detach(self.edges.compute.run(Work::Disk, list), |store, names, ctx| {
            if let Some(names) = names.ok().and_then(|names| store.or_fatal(names)) {
                store.adopt_among(names, ctx);
            }
        });
    }

    fn adopt_among(&mut self, mut names: Vec<String>, ctx: &mut Context<Self>) {
        if names.is_empty() {
            return;
        }
        let (blobs, index) = (self.edges.disk.blobs.clone(), self.index.clone());
        let damaged = self.metrics.damaged.clone();
        let step = move || {
            let mut found = Vec::new();
            while found.len() < PARTS_PER_STEP
                && let Some(name) = names.pop()
            {
                found.extend(lost_parts(&blobs, &index, &name, &damaged)?);
            }
            Ok((found, names))
        };
        ctx.detach(self.edges.compute.run(Work::Disk, step), |store, step, ctx| {
            let Some((found, names)) = step.ok().and_then(|step| store.or_fatal(step)) else { return };
            let expires = store.retention.unincluded_expiry(store.slot());
            if store.or_fatal(store.index.add(&found, expires)).is_some() {
                store.adopt_among(names, ctx);
            }
        });
    }
}

/// What a file holds, unless the index knows it. A file that holds nothing is removed. Only the index gives an error:
/// a file that cannot be read or removed is left for the next start.
fn lost_parts(
    blobs: &Blobs,
    index: &Index,
    name: &str,
    damaged: &IntCounter,
) -> Result<Vec<BlobId>, DiskError> {
    let salvaged = match (BlobId::of_data_file(name), BundleId::from_name(name)) {
        (Some(id), _) if index.parts(id.candidate)?.contains(&id.part) => return Ok(Vec::new()),
        (_, Some(bundle)) if index.has_bundle(bundle)? => return Ok(Vec::new()),
        (Some(id), _) => return Ok(vec![id]),
        (_, Some(bundle)) => bundle::salvage(blobs, bundle),
        (None, None) => Ok((Vec::new(), true)),
    };
    let kept = salvaged.and_then(|(parts, is_whole)| {
        if !is_whole {
            tracing::warn!(file = name, sound_chunks = parts.len(), "An availability file is damaged");
            damaged.inc();
        }
        if parts.is_empty() { blobs.remove(name).map(|()| parts) } else { Ok(parts) }
    });
    let kept = kept.inspect_err(|error| {
        tracing::warn!(file = name, "Could not take back an availability file: {error}")
    });
    Ok(kept.unwrap_or_default())
}
