//! Tokens, Digest, and keeping secrets secret.

use std::time::Duration;

use crate::harness::*;

#[test]
fn the_atlas_clis_variables_are_enough() {
    let bed = TestBed::new(acme());
    std::fs::remove_file(bed.path("atlas-audit.toml")).unwrap();
    bed.run("run").exits(2).says("nothing to watch");
    let secret = bed.atlas.state().auth.secret.clone();
    for credential in [
        [("CLIENT_ID", "mdb_sa_id_0"), ("CLIENT_SECRET", &secret)],
        [("PUBLIC_API_KEY", " pubkey0 "), ("PRIVATE_API_KEY", &secret)],
    ] {
        let mut command = bed.command("run");
        command.envs(credential.map(|(name, value)| (format!("MONGODB_ATLAS_{name}"), value)));
        command.env("MONGODB_ATLAS_BASE_URL", bed.atlas.url() + "/").env("ATLAS_AUDIT_WEBHOOK_URL", bed.receiver.url());
        let mut daemon = bed.spawn(command.env("http_proxy", format!("http://127.0.0.1:{}", free_port())));
        daemon.wait_for("poll finished");
        bed.wait_for(if credential[0].0 == "CLIENT_ID" { "audit.baseline" } else { "member.added" });
        daemon.stop("INT");
        bed.atlas.edit(|org| org.grant("dev", User, BOB, READ));
    }
}

#[test]
fn one_token_is_shared_and_revoked_even_when_much_is_denied() {
    let mut org = Org::sized(0, 40, 2);
    org.permit = Permit::OrgReadOnly;
    let bed = TestBed::watching(org, "");
    let auth = &bed.atlas.state().auth;
    assert_eq!((auth.minted, auth.tokens.len()), (1, 0));
}

#[test]
fn a_token_that_expires_mid_poll_is_replaced_once() {
    let bed = TestBed::watching(Org::sized(0, 40, 2), USERS_ONLY);
    let mut reads = 0;
    bed.atlas.intercept(move |request, state| {
        reads += usize::from(request.path().ends_with("/users"));
        if reads == 10 {
            state.auth.tokens.clear();
        }
        None
    });
    bed.expect_one("member.added", |org| org.grant("project-39", User, EVE, READ));
    assert_eq!(bed.atlas.state().auth.minted, 3);
}

#[test]
fn a_token_is_renewed_before_it_expires() {
    let bed = TestBed::new(acme());
    bed.configure("schedule = \"1s\"", USERS_ONLY, "");
    bed.atlas.state().auth.token_life = Duration::from_secs(1);
    // The tokens keep working, so only their stated life can prompt a renewal.
    bed.atlas.intercept(|_, state| {
        state.auth.tokens.values_mut().for_each(|(_, expiry)| *expiry += Duration::from_secs(60));
        None
    });
    let mut daemon = bed.daemon();
    wait_until("renewals", || bed.atlas.state().auth.minted >= 4);
    let polls = daemon.polls();
    wait_until("a poll", || daemon.polls() > polls);
    assert!(bed.atlas.state().auth.tokens.len() <= 3, "old tokens are revoked");
    daemon.stop("TERM");
}

#[test]
fn endless_401s_do_not_use_up_the_tokens() {
    let bed = TestBed::watching(Org::sized(0, 40, 2), "");
    bed.fail("/v2/", Answer::error(401, "UNEXPECTED_ERROR"));
    bed.run("poll").exits(1).says("credential was refused");
    assert!(bed.atlas.state().auth.minted <= 3);
}

#[test]
fn refused_credentials_raise_the_alarm_at_once() {
    for use_key in [false, true] {
        let bed = TestBed::watching(acme(), "");
        if use_key {
            bed.rewrite_config(&bed.atlas.service_account(0), &bed.atlas.api_key(0));
        }
        let secret = std::mem::replace(&mut bed.atlas.state().auth.secret, "rotated".into());
        bed.run("poll").exits(1).says("may have expired").does_not_say(&secret);
        assert_eq!(types(&bed.new_events()), ["audit.failing"]);
        bed.atlas.state().auth.secret = secret;
        bed.expect_one("audit.recovered", |_| {});
    }
}

#[test]
fn digest_works_with_both_algorithms_and_stale_nonces() {
    for use_sha256 in [false, true] {
        let bed = TestBed::new(Org::sized(0, 5, 2));
        bed.rewrite_config(&bed.atlas.service_account(0), &bed.atlas.api_key(0));
        bed.atlas.state().auth.use_sha256 = use_sha256;
        bed.atlas.intercept(|_, state| {
            state.auth.nonce += u64::from([8, 25].contains(&state.requests.len()));
            None
        });
        assert_eq!(types(&bed.poll()), ["audit.baseline"]);
        assert_eq!((bed.rows("access").len(), bed.rows("status").len()), (10, 2), "all was read, with no gap");
    }
}

#[test]
fn no_secret_reaches_a_log_or_the_database() {
    let bed = TestBed::new(acme());
    let dead = format!("http://user:password-9@127.0.0.1:{}/path-secret-7?key=query-secret-8", free_port());
    bed.configure("", "", &format!("headers.X-Key = \"header-secret-6\"\n[webhooks.dead]\nurl = \"{dead}\""));
    bed.receiver
        .reply(|request| Answer::with(404, format!("Cannot POST {} with {}", request.target, request.header("x-key"))));
    let loud = |arguments| Run::of(bed.command(arguments).env("RUST_LOG", "trace"));
    let mut runs = vec![loud("poll").exits(1).says("Connection refused").says("Cannot POST")];
    bed.rewrite_config(&bed.atlas.url(), &format!("http://127.0.0.1:{}", free_port()));
    runs.extend(["poll", "check", "status", "deliveries list", "webhooks test dead", "webhooks test main"].map(loud));
    let everything = format!("{runs:?}{}", bed.read("atlas-audit.db"));
    for secret in [
        "password-9",
        "path-secret",
        "query-secret",
        "header-secret",
        "secret-path",
        "mdb_sa_sk",
        "simulated-token",
        &SECRET[6..],
        "+353",
        "\"IE\"",
    ] {
        assert!(!everything.contains(secret), "{secret}");
    }
}

#[test]
fn only_reads_are_sent_to_atlas() {
    let bed = TestBed::new(acme());
    let (sender, writes) = std::sync::mpsc::channel();
    bed.atlas
        .intercept(move |request, _| (request.method != "GET").then(|| sender.send(request.target.clone())).and(None));
    bed.poll();
    assert_eq!(writes.try_iter().collect::<Vec<_>>(), ["/api/oauth/token", "/api/oauth/revoke"]);
}
