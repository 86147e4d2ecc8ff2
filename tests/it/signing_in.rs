//! Tests authentication at Atlas with OAuth tokens and with Digest, and that no secret leaks.

use std::time::Duration;

use crate::harness::*;

/// Replaces the service account in the config with an API key.
fn switch_to_api_key(bed: &TestBed) {
    bed.rewrite_config(&bed.atlas.service_account(0), &bed.atlas.api_key(0));
}

#[test]
fn the_daemon_runs_with_only_the_variables_of_the_atlas_cli() {
    let bed = TestBed::new(acme());
    std::fs::remove_file(bed.path("atlas-audit.toml")).unwrap();
    bed.run("run").exits(2).says("nothing to watch");

    let secret = bed.atlas.state().auth.secret.clone();
    let service_account = [("MONGODB_ATLAS_CLIENT_ID", "mdb_sa_id_0"), ("MONGODB_ATLAS_CLIENT_SECRET", &secret)];
    let api_key = [("MONGODB_ATLAS_PUBLIC_API_KEY", " pubkey0 "), ("MONGODB_ATLAS_PRIVATE_API_KEY", &secret)];

    for (credential, expected_event) in [(service_account, "audit.baseline"), (api_key, "member.added")] {
        // Nothing listens at this proxy, so the test passes only if loopback addresses bypass it.
        let dead_proxy = format!("http://127.0.0.1:{}", free_port());
        let mut command = bed.command("run");
        command
            .envs(credential)
            .env("MONGODB_ATLAS_BASE_URL", format!("{}/", bed.atlas.url()))
            .env("ATLAS_AUDIT_WEBHOOK_URL", bed.receiver.url())
            .env("http_proxy", dead_proxy);

        let mut daemon = bed.spawn(&mut command);
        daemon.wait_for("poll finished");
        bed.wait_for(expected_event);
        daemon.stop("INT");

        // The next run reports this change.
        bed.atlas.edit(|org| org.grant("dev", User, BOB, READ));
    }
}

#[test]
fn a_poll_uses_one_token_and_revokes_it_even_if_many_requests_are_denied() {
    let mut org = Org::sized(0, 40, 2);
    org.permit = Permit::OrgReadOnly;
    let bed = TestBed::watching(org, "");

    let state = bed.atlas.state();
    assert_eq!(state.auth.minted, 1);
    assert_eq!(state.auth.tokens.len(), 0);
}

#[test]
fn a_token_that_expires_mid_poll_is_replaced_once() {
    let bed = TestBed::watching(Org::sized(0, 40, 2), USERS_ONLY);
    let mut user_reads = 0;
    bed.atlas.intercept(move |request, state| {
        if request.path().ends_with("/users") {
            user_reads += 1;
        }
        if user_reads == 10 {
            state.auth.tokens.clear();
        }
        None
    });

    bed.expect_one("member.added", |org| org.grant("project-39", User, EVE, READ));
    assert_eq!(bed.atlas.state().auth.minted, 3, "one for the baseline and two for this poll");
}

#[test]
fn a_token_is_renewed_before_it_expires() {
    let bed = TestBed::new(acme());
    bed.configure("schedule = \"1s\"", USERS_ONLY, "");
    bed.atlas.state().auth.token_life = Duration::from_secs(1);
    // The tokens keep working, so only their stated lifetime can cause a renewal.
    bed.atlas.intercept(|_, state| {
        for (_, expiry) in state.auth.tokens.values_mut() {
            *expiry += Duration::from_secs(60);
        }
        None
    });

    let mut daemon = bed.daemon();
    wait_until("renewals", || bed.atlas.state().auth.minted >= 4);
    let polls_before = daemon.polls();
    wait_until("a poll", || daemon.polls() > polls_before);
    assert!(bed.atlas.state().auth.tokens.len() <= 3, "old tokens are revoked");
    daemon.stop("TERM");
}

#[test]
fn repeated_401s_do_not_each_request_a_new_token() {
    let bed = TestBed::watching(Org::sized(0, 40, 2), "");
    bed.fail("/v2/", Answer::error(401, "UNEXPECTED_ERROR"));
    bed.run("poll").exits(1).says("credential was refused");
    assert!(bed.atlas.state().auth.minted <= 3);
}

#[test]
fn a_refused_credential_raises_an_alarm_at_once() {
    for uses_api_key in [false, true] {
        let bed = TestBed::watching(acme(), "");
        if uses_api_key {
            switch_to_api_key(&bed);
        }

        let secret = bed.atlas.state().auth.secret.clone();
        bed.atlas.state().auth.secret = "rotated".into();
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
        switch_to_api_key(&bed);
        bed.atlas.state().auth.use_sha256 = use_sha256;
        // The nonce goes stale twice during the poll.
        bed.atlas.intercept(|_, state| {
            if [8, 25].contains(&state.requests.len()) {
                state.auth.nonce += 1;
            }
            None
        });

        assert_eq!(types(&bed.poll()), ["audit.baseline"]);
        assert_eq!(bed.rows("access").len(), 10, "everything was read");
        assert_eq!(bed.rows("status").len(), 2, "there is no gap");
    }
}

#[test]
fn no_secret_reaches_a_log_or_the_database() {
    let bed = TestBed::new(acme());
    let dead_url = format!("http://user:password-9@127.0.0.1:{}/path-secret-7?key=query-secret-8", free_port());
    bed.configure("", "", &format!("headers.X-Key = \"header-secret-6\"\n[webhooks.dead]\nurl = \"{dead_url}\""));
    // The receiver repeats its secret path and header in its error.
    bed.receiver.reply(|request| {
        let error = format!("Cannot POST {} with {}", request.target, request.header("x-key"));
        Answer::with(404, error)
    });

    let run_with_tracing = |arguments: &str| Run::of(bed.command(arguments).env("RUST_LOG", "trace"));
    let mut runs = vec![run_with_tracing("poll").exits(1).says("Connection refused").says("Cannot POST")];

    // From here on, Atlas is unreachable too.
    bed.rewrite_config(&bed.atlas.url(), &format!("http://127.0.0.1:{}", free_port()));
    for arguments in ["poll", "check", "status", "deliveries list", "webhooks test dead", "webhooks test main"] {
        runs.push(run_with_tracing(arguments));
    }

    let output_and_database = format!("{runs:?}{}", bed.read("atlas-audit.db"));
    for secret in [
        "password-9",
        "path-secret",
        "query-secret",
        "header-secret",
        "secret-path",
        "mdb_sa_sk",
        "simulated-token",
        SECRET.strip_prefix("whsec_").unwrap(),
        // Atlas sends each user's phone number and country, which the audit must not keep.
        "+353",
        "\"IE\"",
    ] {
        assert!(!output_and_database.contains(secret), "{secret}");
    }
}

#[test]
fn only_get_requests_are_sent_to_atlas_except_for_tokens() {
    let bed = TestBed::new(acme());
    let (sender, other_requests) = std::sync::mpsc::channel();
    bed.atlas.intercept(move |request, _| {
        if request.method != "GET" {
            sender.send(request.target.clone()).unwrap();
        }
        None
    });

    bed.poll();
    let targets: Vec<String> = other_requests.try_iter().collect();
    assert_eq!(targets, ["/api/oauth/token", "/api/oauth/revoke"]);
}
