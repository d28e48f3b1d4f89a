fn main() -> std::process::ExitCode {
    baton::Program::new().main()
}
