//! The `mb2u` program.

fn main() -> std::process::ExitCode {
    mb2u::cli::main()
}
