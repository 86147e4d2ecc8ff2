//! Tests settings in the forms in which other tools and people pass them: environment variables, placeholders, dates
//! and systemd's notification socket.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use crate::harness::*;

/// Runs the binary without a config file. Each variable's name gets the prefix `MONGODB_ATLAS_`.
fn run_without_config(bed: &TestBed, arguments: &str, variables: &[(&str, &str)]) -> Run {
    // An earlier call may have removed the file already.
    let _ = std::fs::remove_file(bed.path("atlas-audit.toml"));

    let mut command = bed.command(arguments);
    for (name, value) in variables {
        command.env(format!("MONGODB_ATLAS_{name}"), value);
    }
    Run::of(&mut command)
}

#[test]
fn the_variables_of_terraform_and_the_atlas_cli_work_with_or_without_quotes() {
    let bed = TestBed::new(acme());
    let bare_secret = bed.atlas.state().auth.secret.clone();

    for quote in ["", "\"", "'"] {
        let quoted = |value: &str| format!("{quote}{value}{quote}");
        let secret = quoted(&bare_secret);
        let url = quoted(&bed.atlas.url());

        let public_key = quoted("pubkey0");
        let api_key = [("PUBLIC_KEY", public_key.as_str()), ("PRIVATE_KEY", &secret), ("OPS_MANAGER_URL", &url)];
        run_without_config(&bed, "poll", &api_key).exits(0);

        let client_id = quoted("mdb_sa_id_0");
        let service_account = [("CLIENT_ID", client_id.as_str()), ("CLIENT_SECRET", &secret), ("BASE_URL", &url)];
        run_without_config(&bed, "poll", &service_account).exits(0);
    }
}

#[test]
fn the_service_cloudgov_selects_the_government_host() {
    let bed = TestBed::new(acme());

    let government = [("CLIENT_ID", "id"), ("CLIENT_SECRET", "secret"), ("SERVICE", "cloudgov")];
    run_without_config(&bed, "check --offline", &government).exits(0).says("https://cloud.mongodbgov.com");

    let commercial = [("CLIENT_ID", "id"), ("CLIENT_SECRET", "secret")];
    run_without_config(&bed, "check --offline", &commercial).exits(0).says("https://cloud.mongodb.com");
}

#[test]
fn an_unexpanded_placeholder_is_never_sent_as_a_secret() {
    let bed = TestBed::new(acme());
    let secret = bed.atlas.state().auth.secret.clone();

    for placeholder in ["${ATLAS_SECRET}", "$ATLAS_SECRET", "{{ atlas_secret }}"] {
        bed.configure("", "", "");
        bed.rewrite_config(&secret, placeholder);
        bed.run("poll")
            .exits(2)
            .says(placeholder)
            .says("ATLAS_AUDIT__ORGANIZATIONS__ACME__CLIENT_SECRET")
            .says("client_secret_file");
    }
    assert_eq!(bed.requests(""), 0);
}

fn configure_exception(bed: &TestBed, until: &str, reason: &str) {
    let exception = format!(
        r#"[[policy.exceptions]]
rule = "max_owners"
project = "dev"
reason = "{reason}"
until = "{until}""#
    );
    bed.configure("", USERS_ONLY, &exception);
}

#[test]
fn a_date_is_accepted_in_any_unambiguous_format() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let dates = ["31.03.2020", "2020/03/31", "31 March 2020", "March 31st, 2020", "3/31/2020"];

    for (folder, date) in dates.into_iter().enumerate() {
        configure_exception(&bed, date, "Migration");
        bed.run(&format!("report --from 1d --out {folder}")).exits(0);
        assert!(bed.read(&format!("{folder}/exceptions.csv")).contains("2020-04-01 00:00:00"), "{date}");

        // The date is before the history, and the error shows how it was read.
        Run::of(bed.command("access --at").arg(date)).exits(1).says("2020-03-31T23:59:59Z");
        Run::of(bed.command("access --at").arg(format!("{date} 09:30"))).exits(1).says("2020-03-31T09:30:00Z");
    }
}

#[test]
fn an_ambiguous_date_is_refused_with_both_readings() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.run("access --at 01/02/2020").exits(2).says("could mean 2020-02-01 or 2020-01-02");

    configure_exception(&bed, "01/02/2027", "Migration");
    bed.run("check --offline").exits(2).says("could mean 2027-02-01 or 2027-01-02");
}

#[test]
fn an_empty_reason_is_refused_without_the_advice_to_leave_it_out() {
    let bed = TestBed::new(acme());
    configure_exception(&bed, "2027-03-31", "");
    bed.run("check --offline").exits(2).says("reason").does_not_say("leave");
}

#[test]
fn the_daemon_reports_readiness_to_an_abstract_notify_socket() {
    let bed = TestBed::new(acme());
    let name = format!("atlas-audit-test-{}", std::process::id());
    let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(90))).unwrap();

    let _daemon = bed.spawn(bed.command("run").env("NOTIFY_SOCKET", format!("@{name}")));
    let mut message = [0; 8];
    socket.recv(&mut message).unwrap();
    assert_eq!(&message, b"READY=1\n");
}

#[test]
fn check_mentions_neither_internal_listings_nor_the_sunset_of_legacy_invitations() {
    let prod_only = Permit::Projects(vec![acme().project_id("prod")]);
    for permit in [Permit::OrgOwner, Permit::OrgReadOnly, prod_only] {
        let bed = TestBed::new(acme());
        bed.atlas.edit(|org| org.permit = permit);
        bed.atlas.intercept(|request, state| {
            if !request.path().ends_with("/invites") {
                return None;
            }
            Some(state.answer(request).header("sunset", "Thu, 01 Jan 2099 00:00:00 GMT"))
        });

        bed.run("check").exits(0).does_not_say("indirect_users").does_not_say("2099");
    }
}
