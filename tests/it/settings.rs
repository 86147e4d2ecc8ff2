//! Settings as other tools, and people, really pass them.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use crate::harness::*;

fn without_a_file(bed: &TestBed, command: &str, variables: &[(&str, &str)]) -> Run {
    let _ = std::fs::remove_file(bed.path("atlas-audit.toml"));
    Run::of(bed.command(command).envs(variables.iter().map(|(name, value)| (format!("MONGODB_ATLAS_{name}"), value))))
}

#[test]
fn terraforms_and_the_clis_variables_work_with_or_without_quotes() {
    let bed = TestBed::new(acme());
    let secret = bed.atlas.state().auth.secret.clone();
    for quote in ["", "\"", "'"] {
        let [public, id, secret, url] =
            ["pubkey0", "mdb_sa_id_0", &secret, &bed.atlas.url()].map(|it| format!("{quote}{it}{quote}"));
        without_a_file(&bed, "poll", &[("PUBLIC_KEY", &public), ("PRIVATE_KEY", &secret), ("OPS_MANAGER_URL", &url)])
            .exits(0);
        without_a_file(&bed, "poll", &[("CLIENT_ID", &id), ("CLIENT_SECRET", &secret), ("BASE_URL", &url)]).exits(0);
    }
}

#[test]
fn a_government_secret_goes_only_to_the_government_host() {
    let bed = TestBed::new(acme());
    let variables = [("CLIENT_ID", "id"), ("CLIENT_SECRET", "secret"), ("SERVICE", "cloudgov")];
    without_a_file(&bed, "check --offline", &variables).exits(0).says("https://cloud.mongodbgov.com");
    without_a_file(&bed, "check --offline", &variables[..2]).exits(0).says("https://cloud.mongodb.com");
}

#[test]
fn a_placeholder_is_never_sent() {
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

#[test]
fn a_date_that_can_mean_only_one_day_is_that_day() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let exception = |until: &str, reason: &str| {
        let table = format!(
            "[[policy.exceptions]]\nrule = \"max_owners\"\nproject = \"dev\"\nreason = \"{reason}\"\nuntil = \"{until}\""
        );
        bed.configure("", USERS_ONLY, &table);
    };
    for (index, day) in
        ["31.03.2020", "2020/03/31", "31 March 2020", "March 31st, 2020", "3/31/2020"].into_iter().enumerate()
    {
        exception(day, "Migration");
        bed.run(&format!("report --from 1d --out {index}")).exits(0);
        assert!(bed.read(&format!("{index}/exceptions.csv")).contains("2020-04-01 00:00:00"), "{day}");
        for (time, meant) in [("", "2020-03-31T23:59:59Z"), (" 09:30", "2020-03-31T09:30:00Z")] {
            Run::of(bed.command("access --at").arg(format!("{day}{time}"))).exits(1).says(meant);
        }
    }
    bed.run("access --at 01/02/2020").exits(2).says("could mean 2020-02-01 or 2020-01-02");
    exception("01/02/2027", "Migration");
    bed.run("check --offline").exits(2).says("could mean 2027-02-01 or 2027-01-02");
    exception("2027-03-31", "");
    bed.run("check --offline").exits(2).says("reason").does_not_say("leave");
}

#[test]
fn an_abstract_notify_socket_hears_that_the_daemon_is_ready() {
    let (bed, name) = (TestBed::new(acme()), format!("atlas-audit-test-{}", std::process::id()));
    let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    socket.set_read_timeout(Some(std::time::Duration::from_secs(90))).unwrap();
    let _daemon = bed.spawn(bed.command("run").env("NOTIFY_SOCKET", format!("@{name}")));
    let mut message = [0; 8];
    socket.recv(&mut message).unwrap();
    assert_eq!(&message, b"READY=1\n");
}

#[test]
fn check_speaks_in_the_users_terms() {
    for permit in [Permit::OrgOwner, Permit::OrgReadOnly, Permit::Projects(vec![acme().project_id("prod")])] {
        let bed = TestBed::new(acme());
        bed.atlas.edit(|org| org.permit = permit);
        bed.atlas.intercept(|request, state| {
            request
                .path()
                .ends_with("/invites")
                .then(|| state.answer(request).header("sunset", "Thu, 01 Jan 2099 00:00:00 GMT"))
        });
        bed.run("check").exits(0).does_not_say("indirect_users").does_not_say("2099");
    }
}
