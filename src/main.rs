fn main() -> std::process::ExitCode {
    oscillon::cli::main()
}
