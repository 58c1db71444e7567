use std::io::Write;
use std::net::TcpStream;
use std::thread;

use serde_json::json;
use xtask::{Engine, Fault, Relay, Server, Trigger};

use crate::support::{Service, answer, eventually, on_each_database, request, transfer};

on_each_database!(
    a_transfer_is_stored,
    a_refusal_moves_nothing_and_is_audited,
    a_batch_loses_only_its_bad_items,
    only_a_transfer_that_commits_gets_a_receipt,
    crossing_transfers_never_deadlock,
    stopping_lets_a_request_finish,
);

fn a_transfer_is_stored(url: &str) {
    let (bank, witness) = (Service::start(url, ""), Service::start(url, ""));
    let owner = "Zoë 🦀 '); --?";
    let (status, account) = bank.post("/accounts", json!({ "owner": owner, "deposit": 100 }));
    assert_eq!((status, &account["owner"]), (201, &json!(owner)));
    assert!(witness.get("/accounts").1.as_array().unwrap().contains(&account));

    let (a, b) = (account["id"].as_i64().unwrap(), bank.open_account(0));
    let (status, moved) = bank.post("/transfers", transfer(a, b, 30));
    assert_eq!((status, &moved["to"]["balance"]), (200, &json!(30)));
    assert_eq!([witness.balance(a), witness.balance(b)], [70, 30]);
}

fn a_refusal_moves_nothing_and_is_audited(url: &str) {
    let bank = Service::start(url, "");
    let [a, b, full] = [100, 100, i64::MAX].map(|deposit| bank.open_account(deposit));
    for (from, to, cents, expected) in [
        (b, a, 101, 409),
        (a, full, 1, 409),
        (a, i64::MAX, 1, 404),
        (a, a, 1, 422),
        (a, b, 0, 422),
        (a, b, i64::MIN, 422),
    ] {
        let (status, problem) = bank.post("/transfers", transfer(from, to, cents));
        assert_eq!(status, expected, "{problem}");
        let entry = format!("transfer {cents} cents from account {from} to account {to}");
        assert_eq!(bank.get("/audit").1[0]["request"], entry);
        assert_eq!([a, b, full].map(|id| bank.balance(id)), [100, 100, i64::MAX]);
    }
    assert_eq!(bank.get("/books").0, 200);
}

fn a_batch_loses_only_its_bad_items(url: &str) {
    let bank = Service::start(url, "");
    let [a, b] = [100, 0].map(|deposit| bank.open_account(deposit));
    let batch = json!([transfer(a, b, 10), transfer(b, a, 11), transfer(b, a, 3)]);
    let refused = json!({ "done": false, "error": format!("account {b} has too little money") });
    let outcomes = json!([{ "done": true }, refused, { "done": true }]);
    assert_eq!(bank.post("/batches", batch), (200, outcomes));
    assert_eq!([a, b].map(|id| bank.balance(id)), [93, 7]);
}

fn only_a_transfer_that_commits_gets_a_receipt(url: &str) {
    let mut bank = Service::start(url, "bank=info");
    let [a, b] = [100, 0].map(|deposit| bank.open_account(deposit));
    assert_eq!(bank.post("/transfers", transfer(a, b, 101)).0, 409);
    assert_eq!(bank.post("/batches", json!([transfer(a, b, 102), transfer(a, b, 7)])).0, 200);
    let route = format!("cents from account {a} to account {b}");
    eventually("the receipt", || bank.log().contains(&format!("receipt for 7 {route}")));
    bank.terminate();
    bank.wait_for_a_clean_exit();
    assert_eq!(bank.log().matches(&route).count(), 1);
}

fn crossing_transfers_never_deadlock(url: &str) {
    let bank = &Service::start(url, "");
    let [a, b, c] = [1000; 3].map(|deposit| bank.open_account(deposit));
    thread::scope(|scope| {
        for (x, y, z) in [(a, b, c), (c, b, a), (b, a, c), (c, a, b)] {
            scope.spawn(move || {
                for _ in 0..5 {
                    let batch = json!([transfer(x, y, 7), transfer(y, z, 7)]);
                    assert_eq!(bank.post("/batches", batch).0, 200);
                    assert_eq!(bank.post("/transfers", transfer(z, x, 7)).0, 200);
                }
            });
        }
    });
    assert_eq!([a, b, c].map(|id| bank.balance(id)), [1000; 3]);
    bank.wait_for_an_idle_pool();
}

fn stopping_lets_a_request_finish(url: &str) {
    let mut bank = Service::start(url, "txscope=debug");
    let [a, b] = [100, 0].map(|deposit| bank.open_account(deposit));
    let begun = |bank: &Service| bank.log().matches("txscope: begin").count();
    let before = begun(&bank);

    let request = request("POST", "/transfers", &transfer(a, b, 30).to_string());
    let (most, rest) = request.split_at(request.len() - 1);
    let mut client = bank.send(most);
    eventually("the request's transaction", || begun(&bank) > before);
    bank.terminate();
    eventually("a closed port", || TcpStream::connect(bank.address).is_err());

    client.write_all(rest.as_bytes()).unwrap();
    assert_eq!(answer(client).0, 200);
    bank.wait_for_a_clean_exit();
    assert_eq!(Service::start(url, "").balance(b), 30);
}

#[test]
fn bad_input_gets_a_reason() {
    let bank = Service::start("sqlite::memory:", "");
    let account = |owner: &str, deposit| json!({ "owner": owner, "deposit": deposit });
    for (expected, (status, problem)) in [
        (400, answer(bank.send(&request("POST", "/transfers", "{")))),
        (400, bank.get("/accounts/ada")),
        (404, bank.get("/accounts/1")),
        (422, bank.post("/transfers", json!({ "from": 1, "to": 2, "cents": 0.5 }))),
        (422, bank.post("/accounts", account("Ada", -1))),
        (422, bank.post("/accounts", account(" ", 0))),
        (422, bank.post("/accounts", account("A\0", 0))),
        (422, bank.post("/accounts", account(&"a".repeat(101), 0))),
        (422, bank.post("/batches", json!([]))),
        (422, bank.post("/batches", json!(vec![transfer(1, 2, 3); 101]))),
    ] {
        assert_eq!(status, expected, "{problem}");
        assert!(problem["error"].is_string(), "{problem}");
    }
    assert_eq!(bank.get("/accounts"), (200, json!([])));
}

#[test]
fn a_lost_answer_to_commit_is_reported_as_unknown() {
    // On the shared one, another test's receipt could be delivered, and its COMMIT take the cut.
    let server = Server::start(Engine::Postgres).unwrap();
    let relay = Relay::start(Engine::Postgres, &server.url()).unwrap();
    let bank = Service::start(&relay.url(), "");
    relay.inject(Trigger::answer_to("COMMIT"), Fault::Cut);
    let (status, problem) = bank.post("/accounts", json!({ "owner": "Ada", "deposit": 1 }));
    assert_eq!(status, 500);
    assert!(problem["error"].as_str().unwrap().starts_with("the outcome is unknown"), "{problem}");
}
