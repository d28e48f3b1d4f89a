//! Files in a real directory.

use super::{DiskError, Files};
use baton_primitives::Bytes;
use std::{
    ffi::CString,
    fs::{self, File, OpenOptions},
    io::{self, Read, Seek, SeekFrom, Write},
    mem::MaybeUninit,
    os::unix::{ffi::OsStrExt, fs::OpenOptionsExt},
    path::{Path, PathBuf},
    sync::atomic::{AtomicU64, Ordering},
};

const PARTIAL_SUFFIX: &str = ".partial";

pub struct Directory {
    path: PathBuf,
    /// Keeps apart the temporary files of two threads that write one name.
    writes: AtomicU64,
}

impl Directory {
    /// Creates the directory if need be, and clears away writes that a crash interrupted.
    pub fn open(path: &Path) -> Result<Self, DiskError> {
        fs::create_dir_all(path)?;
        let directory = Self { path: path.into(), writes: AtomicU64::new(0) };
        for name in directory.names()?.iter().filter(|name| name.ends_with(PARTIAL_SUFFIX)) {
            directory.remove(name)?;
        }
        Ok(directory)
    }

    fn names(&self) -> io::Result<Vec<String>> {
        let entries = fs::read_dir(&self.path)?;
        let mut names: Vec<_> = entries
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect::<io::Result<_>>()?;
        names.sort();
        Ok(names)
    }

    fn write_through(&self, partial: &Path, name: &str, parts: &[&[u8]], sync: bool) -> io::Result<()> {
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(partial)?;
        parts.iter().try_for_each(|part| file.write_all(part))?;
        if sync {
            file.sync_all()?;
        }
        fs::rename(partial, self.path.join(name))?;
        if sync { File::open(&self.path)?.sync_all() } else { Ok(()) }
    }
}

pub(super) fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

impl Files for Directory {
    fn read(&self, name: &str) -> Result<Option<Bytes>, DiskError> {
        Ok(unless_missing(fs::read(self.path.join(name)))?.map(Bytes::from))
    }

    fn read_at(&self, name: &str, offset: usize, len: usize) -> Result<Option<Bytes>, DiskError> {
        let Some(mut file) = unless_missing(File::open(self.path.join(name)))? else { return Ok(None) };
        file.seek(SeekFrom::Start(offset as u64))?;
        let mut bytes = Vec::with_capacity(len.min(file.metadata()?.len() as usize));
        file.take(len as u64).read_to_end(&mut bytes)?;
        Ok(Some(bytes.into()))
    }

    fn write(&self, name: &str, parts: &[&[u8]], sync: bool) -> Result<(), DiskError> {
        let partial =
            self.path.join(format!("{name}.{}{PARTIAL_SUFFIX}", self.writes.fetch_add(1, Ordering::Relaxed)));
        self.write_through(&partial, name, parts, sync).map_err(|error| {
            // On a full disk the half-written file would only make things worse.
            let _ = fs::remove_file(&partial);
            error.into()
        })
    }

    fn append(&self, name: &str, bytes: &[u8]) -> Result<(), DiskError> {
        let mut file = OpenOptions::new().append(true).open(self.path.join(name))?;
        file.write_all(bytes)?;
        Ok(file.sync_data()?)
    }

    fn remove(&self, name: &str) -> Result<(), DiskError> {
        unless_missing(fs::remove_file(self.path.join(name)))?;
        Ok(())
    }

    fn list(&self) -> Result<Vec<String>, DiskError> {
        Ok(self.names()?.into_iter().filter(|name| !name.ends_with(PARTIAL_SUFFIX)).collect())
    }
}

/// The bytes that may still be written on the file system of `path`.
#[expect(unsafe_code, reason = "std has no statvfs")]
pub(super) fn free_bytes(path: &Path) -> io::Result<u128> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    let mut stats = MaybeUninit::<libc::statvfs>::uninit();
    // SAFETY: `path` is a NUL-terminated string, and `stats` has room for what the call writes.
    if unsafe { libc::statvfs(path.as_ptr(), stats.as_mut_ptr()) } != 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the call succeeded, so it filled `stats`.
    let stats = unsafe { stats.assume_init() };
    Ok(u128::from(stats.f_bavail) * u128::from(stats.f_frsize))
}
