fn main() -> std::process::ExitCode {
    zshard::main()
}
