//! The `baton` program once more, because Cargo gives a test only the binaries of its own package.

fn main() -> std::process::ExitCode {
    baton::Program::new().main()
}
