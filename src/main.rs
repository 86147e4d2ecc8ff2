fn main() -> std::process::ExitCode {
    atlas_audit::main()
}
