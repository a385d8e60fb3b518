fn main() -> std::process::ExitCode {
    slotinit::slotctl()
}
