//! The system calls with which a worker cuts itself off.
#![expect(unsafe_code, reason = "system calls")]

use std::{
    io,
    os::fd::{AsRawFd, BorrowedFd},
};

const FIRST_INHERITED: libc::c_int = 3;
/// Where ranges cannot be closed at once, descriptors are closed one by one up to here.
const MAX_DESCRIPTORS: libc::c_int = 65_536;

/// Closes all but the standard streams. Nothing in the process may own another descriptor yet.
pub(super) fn close_inherited_descriptors() {
    #[cfg(target_os = "linux")]
    // SAFETY: the call takes no pointers, and nothing owns these descriptors.
    if unsafe { libc::syscall(libc::SYS_close_range, FIRST_INHERITED, libc::c_uint::MAX, 0) } == 0 {
        return;
    }
    for descriptor in FIRST_INHERITED..MAX_DESCRIPTORS {
        // SAFETY: as above. Closing one that is not open only fails.
        unsafe { libc::close(descriptor) };
    }
}

/// Returns when the other end of `socket` is closed.
pub(super) fn wait_for_hangup(socket: BorrowedFd<'_>) {
    let mut watched = libc::pollfd { fd: socket.as_raw_fd(), events: libc::POLLHUP, revents: 0 };
    // SAFETY: the pointer is to one `pollfd` that outlives the call.
    while unsafe { libc::poll(&mut watched, 1, -1) } < 0
        && io::Error::last_os_error().kind() == io::ErrorKind::Interrupted
    {}
}

#[cfg(not(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64"))))]
pub(in crate::validation) fn confine() -> io::Result<()> {
    Err(io::Error::other("that needs Linux on x86-64 or AArch64"))
}

#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
pub(in crate::validation) use seccomp::confine;

#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
mod seccomp {
    use libc::{
        BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, c_long, c_ulong, seccomp_data, sock_filter,
    };
    use std::{io, mem::offset_of};

    /// Writable memory, the compiler's included. Fuel does not bound compilation.
    const MAX_DATA_BYTES: libc::rlim_t = 4 << 30;
    /// The kernel's `AUDIT_ARCH` value. System call numbers mean other things under another.
    const ARCHITECTURE: u32 = if cfg!(target_arch = "x86_64") { 0xc000_003e } else { 0xc000_00b7 };

    /// None of these names a file, makes a socket, starts a process or reaches another one.
    const ALLOWED: &[c_long] = &[
        // Descriptors that are already open.
        libc::SYS_read,
        libc::SYS_write,
        libc::SYS_recvfrom,
        libc::SYS_sendto,
        libc::SYS_close,
        libc::SYS_ppoll,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_poll,
        // Memory, and the anonymous files behind copy-on-write data.
        libc::SYS_brk,
        libc::SYS_mmap,
        libc::SYS_munmap,
        libc::SYS_mremap,
        libc::SYS_mprotect,
        libc::SYS_madvise,
        libc::SYS_membarrier,
        libc::SYS_memfd_create,
        libc::SYS_ftruncate,
        libc::SYS_lseek,
        // Wasm traps arrive as signals.
        libc::SYS_rt_sigaction,
        libc::SYS_rt_sigprocmask,
        libc::SYS_rt_sigreturn,
        libc::SYS_sigaltstack,
        libc::SYS_restart_syscall,
        // The standard library.
        libc::SYS_futex,
        libc::SYS_sched_yield,
        libc::SYS_clock_gettime,
        libc::SYS_getrandom,
        libc::SYS_exit,
        libc::SYS_exit_group,
    ];
    /// Other `fcntl` commands can direct signals at other processes.
    const ALLOWED_FCNTL: [libc::c_int; 2] = [libc::F_ADD_SEALS, libc::F_GETFD];

    /// Caps memory, and makes every other system call fail, in all threads and for good.
    pub(in crate::validation) fn confine() -> io::Result<()> {
        for (resource, most) in [(libc::RLIMIT_DATA, MAX_DATA_BYTES), (libc::RLIMIT_CORE, 0)] {
            let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
            // SAFETY: the pointer is to an `rlimit` that outlives the call.
            check(unsafe { libc::getrlimit(resource, &mut limit) }.into())?;
            let lowered =
                libc::rlimit { rlim_cur: limit.rlim_cur.min(most), rlim_max: limit.rlim_max.min(most) };
            // SAFETY: as above.
            check(unsafe { libc::setrlimit(resource, &lowered) }.into())?;
        }
        let (on, unused): (c_ulong, c_ulong) = (1, 0);
        // SAFETY: this option takes no pointers.
        check(unsafe { libc::prctl(libc::PR_SET_NO_NEW_PRIVS, on, unused, unused, unused) }.into())?;
        let mut filter = filter();
        let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
        // SAFETY: `program` points to `len` instructions, and both outlive the call, which copies them.
        check(unsafe {
            libc::syscall(
                libc::SYS_seccomp,
                libc::SECCOMP_SET_MODE_FILTER,
                libc::SECCOMP_FILTER_FLAG_TSYNC,
                &program,
            )
        })
    }

    fn check(status: c_long) -> io::Result<()> {
        if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }

    fn filter() -> Vec<sock_filter> {
        let instruction = |code: u32, k: u32, jt: u8, jf: u8| sock_filter { code: code as u16, jt, jf, k };
        let load = |offset: usize| instruction(BPF_LD | BPF_W | BPF_ABS, offset as u32, 0, 0);
        let allow = instruction(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0, 0);
        let deny = instruction(BPF_RET | BPF_K, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32, 0, 0);
        let allow_if = |value: u32| [instruction(BPF_JMP | BPF_JEQ | BPF_K, value, 0, 1), allow];
        let deny_unless = |value: u32| [instruction(BPF_JMP | BPF_JEQ | BPF_K, value, 1, 0), deny];

        let mut filter = vec![load(offset_of!(seccomp_data, arch))];
        filter.extend(deny_unless(ARCHITECTURE));
        filter.push(load(offset_of!(seccomp_data, nr)));
        filter.extend(ALLOWED.iter().flat_map(|&call| allow_if(call as u32)));
        filter.extend(deny_unless(libc::SYS_fcntl as u32));
        filter.push(load(offset_of!(seccomp_data, args) + size_of::<u64>()));
        filter.extend(ALLOWED_FCNTL.iter().flat_map(|&command| allow_if(command as u32)));
        filter.push(deny);
        filter
    }
}
