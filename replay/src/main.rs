//! The `secondhand-replay` program.

fn main() -> std::process::ExitCode {
    secondhand_replay::run()
}
