//! The JSON-RPC server of a running node.

use crate::support::{Owned, Site, baton, wait_for};
use baton::{
    primitives::{
        Extrinsic, Hash, Header, codec,
        crypto::sr25519::Pair,
        grandpa::Justification,
        text::{from_hex, to_hex},
    },
    runtime::{AccountId, Call},
};
use parity_scale_codec::Encode;
use serde_json::{Value, json};
use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    process::Stdio,
    time::Duration,
};

/// The only validator of a new chain.
fn start(site: &Site, flags: &str) -> Owned {
    let spec = site.path().join("spec.json");
    let new = "spec new --validators 1 --paras 0 --slot-ms 300 --out";
    assert!(baton().args(new.split(' ')).arg(&spec).output().unwrap().status.success());
    let run = format!(
        "run --dev-validator 0 --listen-ip 127.0.0.1 --port 0 --no-prometheus --rpc-port {} {flags} --chain",
        site.rpc_port(0)
    );
    let mut command = baton();
    command.args(run.split_whitespace()).arg(spec).arg("--base-path").arg(site.node_dir(0));
    let node = Owned(command.stderr(Stdio::null()).spawn().unwrap());
    site.wait_until_finalized(0, 2);
    node
}

fn call(method: &str, params: Value) -> Value {
    json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params })
}

fn connect(site: &Site) -> TcpStream {
    let stream = TcpStream::connect(("127.0.0.1", site.rpc_port(0))).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    stream
}

/// The whole HTTP response, as far as it arrives.
fn post(site: &Site, headers: &str, body: &Value) -> String {
    let (mut stream, body, mut response) = (connect(site), body.to_string(), String::new());
    let fixed =
        format!("Connection: close\r\nContent-Type: application/json\r\nContent-Length: {}", body.len());
    let _ = stream.write_all(format!("POST / HTTP/1.1\r\n{headers}\r\n{fixed}\r\n\r\n{body}").as_bytes());
    let _ = stream.read_to_string(&mut response);
    response
}

struct WebSocket(BufReader<TcpStream>);

impl WebSocket {
    fn open(site: &Site, headers: &str) -> Self {
        let mut stream = BufReader::new(connect(site));
        let upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13";
        let key = "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==";
        write!(stream.get_mut(), "GET / HTTP/1.1\r\n{headers}\r\n{upgrade}\r\n{key}\r\n\r\n").unwrap();
        let head: Vec<_> =
            (&mut stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        assert!(head[0].contains("101"), "{head:?}");
        Self(stream)
    }

    fn send(&mut self, method: &str, params: Value) -> std::io::Result<()> {
        let text = call(method, params).to_string();
        let length = u16::try_from(text.len()).unwrap().to_be_bytes();
        // One whole text frame, under a mask of zeros.
        self.0.get_mut().write_all(&[&[0x81, 0xfe][..], &length, &[0; 4], text.as_bytes()].concat())
    }

    /// The answer to a call. Notifications before it are passed over.
    fn call(&mut self, method: &str, params: Value) -> Value {
        self.send(method, params).unwrap();
        std::iter::repeat_with(|| self.receive()).find(|message| message.get("id").is_some()).unwrap()
    }

    fn take(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }

    fn receive(&mut self) -> Value {
        let head = self.take(2);
        let length = match head[1] {
            126 => self.take(2).into_iter().fold(0, |length, byte| length << 8 | usize::from(byte)),
            short => short.into(),
        };
        let payload = self.take(length);
        if head[0] == 0x81 { serde_json::from_slice(&payload).unwrap() } else { self.receive() }
    }

    fn notification(&mut self) -> Value {
        self.receive()["params"]["result"].take()
    }
}

const LOCAL: &str = "Host: localhost";

fn bytes(hex: &Value) -> Vec<u8> {
    from_hex(hex.as_str().unwrap()).unwrap()
}

#[test]
fn blocks_state_and_proofs_agree_with_each_other() {
    let site = Site::new();
    let _node = start(&site, "");
    let rpc = |method, params| site.rpc(0, method, params).unwrap_or_else(|| panic!("{method} is refused"));
    let hashes = rpc("chain_getBlockHash", json!([[0, "0x1", 4_000_000]]));
    assert_eq!(rpc("chain_getHeader", json!([hashes[1]]))["parentHash"], hashes[0]);
    assert_eq!(hashes[2], Value::Null);
    let block = rpc("chain_getBlock", json!([hashes[1]]))["block"].take();
    assert_eq!(
        (&block["header"]["number"], block["extrinsics"].as_array().unwrap().len()),
        (&json!("0x1"), 2)
    );

    let proof = bytes(&rpc("grandpa_proveFinality", json!([1])));
    let (justified, justification, headers): (Hash, Vec<u8>, Vec<Header>) = codec::decode(&proof).unwrap();
    assert_eq!(codec::decode::<Justification>(&justification).unwrap().target.hash, justified);
    assert_eq!(
        (json!(headers[0].parent_hash), headers.last().unwrap().hash()),
        (hashes[1].clone(), justified)
    );

    let (number, accounts) = (to_hex("system/number"), to_hex("accounts/"));
    assert_eq!(rpc("state_getStorage", json!([number, hashes[1]])), "0x01000000");
    let history = rpc("state_queryStorage", json!([[number], hashes[0], hashes[1]]));
    assert_eq!(history[1], json!({ "block": hashes[1], "changes": [[number, "0x01000000"]] }));
    let all = rpc("state_getKeys", json!([accounts]));
    assert_eq!(all.as_array().unwrap().len(), 11);
    assert_eq!(rpc("state_getKeysPaged", json!([accounts, 2, all[3]])), json!([all[4], all[5]]));
    assert_eq!(rpc("state_call", json!(["GrandpaApi_current_set_id", "0x", hashes[0]])), to_hex([0; 8]));
    assert_eq!(rpc("system_chainType", json!([])), "Development");

    // No parameters make a method fail in any other way than with an error.
    let methods = rpc("rpc_methods", json!([]))["methods"].take();
    let mut socket = WebSocket::open(&site, LOCAL);
    for method in methods.as_array().unwrap() {
        for params in [json!([]), json!(["0x"]), json!([u32::MAX]), json!({ "a": 1 }), json!([null, -1, []])]
        {
            let answer = socket.call(method.as_str().unwrap(), params);
            let error = answer["error"].to_string();
            assert!(!error.contains("panicked") && !error.contains("Internal"), "{method}: {answer}");
        }
    }
}

#[test]
fn subscribers_follow_heads_and_transactions() {
    let site = Site::new();
    let _node = start(&site, "");
    let mut heads = WebSocket::open(&site, LOCAL);
    heads.call("chain_subscribeFinalisedHeads", json!([]));
    for _ in 0..2 {
        let (parent, child) = (heads.notification(), heads.notification());
        assert_eq!(site.rpc(0, "chain_getHeader", json!([child["parentHash"]])), Some(parent));
    }

    let genesis = serde_json::from_value(site.rpc(0, "chain_getBlockHash", json!([0])).unwrap()).unwrap();
    let signer = Pair::from_uri(&"//Bob".parse().unwrap());
    let transfer = |nonce, amount| {
        let transaction: Extrinsic =
            Call::Transfer { to: AccountId::development(2), amount }.sign(&signer, nonce, genesis);
        json!([to_hex(transaction.encode())])
    };
    let [mut second, mut too_large] = [transfer(1, 1), transfer(2, u64::MAX)].map(|transaction| {
        let mut socket = WebSocket::open(&site, LOCAL);
        socket.call("author_submitAndWatchExtrinsic", transaction);
        assert_eq!(socket.notification(), "future");
        socket
    });
    site.rpc(0, "author_submitExtrinsic", transfer(0, 1)).unwrap();
    let block = std::iter::repeat_with(|| second.notification()).find_map(|it| it.get("finalized").cloned());
    let extrinsics = site.rpc(0, "chain_getBlock", json!([block])).unwrap()["block"]["extrinsics"].take();
    assert!(extrinsics.as_array().unwrap().contains(&transfer(1, 1)[0]));
    assert_eq!(
        std::iter::repeat_with(|| too_large.notification()).find(|it| it != "ready").unwrap(),
        "invalid"
    );
    assert_eq!(site.rpc(0, "system_accountNextIndex", json!([AccountId::development(1)])), Some(json!(2)));
    assert_eq!(second.call("author_submitAndWatchExtrinsic", transfer(0, 2))["error"]["code"], 1010);
}

#[test]
fn keys_are_handled_for_the_operator_alone() {
    let site = Site::new();
    let node = start(&site, "");
    let (rotate, name) = (call("author_rotateKeys", json!([])), call("system_name", json!([])));
    let wallet = "Host: localhost\r\nOrigin: https://polkadot.js.org";
    assert!(post(&site, wallet, &name).contains("access-control-allow-origin: https://polkadot.js.org"));
    assert!(post(&site, wallet, &json!([name, rotate])).contains("this method is unsafe"));
    assert_eq!(WebSocket::open(&site, wallet).call("author_rotateKeys", json!([]))["error"]["code"], -32601);
    for foreign in ["Host: localhost\r\nOrigin: https://example.org", "Host: example.org"] {
        assert!(post(&site, foreign, &rotate).starts_with("HTTP/1.1 403"));
    }
    let key = to_hex(AccountId::development(1).0);
    assert_eq!(site.rpc(0, "author_insertKey", json!(["babe", "//Charlie", key])), None);
    assert_eq!(site.rpc(0, "author_hasKey", json!([key, "babe"])), Some(json!(false)));
    assert_eq!(site.rpc(0, "author_insertKey", json!(["babe", "//Bob", key])), Some(Value::Null));
    let keys = site.rpc(0, "author_rotateKeys", json!([])).unwrap();

    drop(node);
    let node = start(&site, "--rpc-cors all");
    assert_eq!(site.rpc(0, "author_hasKey", json!([key, "babe"])), Some(json!(true)));
    assert_eq!(site.rpc(0, "author_hasSessionKeys", json!([keys])), Some(json!(true)));
    assert!(post(&site, "Host: example.org", &rotate).contains("this method is unsafe"));

    drop(node);
    let _node = start(&site, "--rpc-methods safe");
    assert!(post(&site, LOCAL, &rotate).contains("this method is unsafe"));
}

#[test]
fn each_limit_refuses_what_is_beyond_it() {
    let site = Site::new();
    let limits =
        "--rpc-max-connections 4 --rpc-max-subscriptions-per-connection 1 --rpc-max-batch-request-len 2";
    let _node = start(&site, &format!("{limits} --rpc-max-request-size 2 --rpc-max-response-size 1"));
    let name = call("system_name", json!([]));
    assert!(post(&site, LOCAL, &json!([name, name])).contains("Baton"));
    assert!(post(&site, LOCAL, &json!([name, name, name])).contains("batch request was too large"));
    let key = |bytes| to_hex(vec![1; bytes]);
    assert!(!post(&site, LOCAL, &call("state_getStorage", json!([key(1_100_000)]))).contains("result"));
    assert!(post(&site, LOCAL, &call("state_getStorage", json!([key(1_000_000)]))).contains("result"));
    let echo = call("state_queryStorageAt", json!([[key(600_000)]]));
    assert!(post(&site, LOCAL, &echo).contains("the answer is over 1048576 bytes"));
    let configurations = vec![to_hex("configuration/active"); 1001];
    assert!(
        post(&site, LOCAL, &call("state_queryStorageAt", json!([configurations]))).contains("at most 1000")
    );

    let mut socket = WebSocket::open(&site, LOCAL);
    assert!(socket.call("chain_subscribeNewHeads", json!([]))["result"].is_string());
    assert!(socket.call("chain_subscribeAllHeads", json!([]))["error"].to_string().contains("Too many"));
    let idle = [(); 3].map(|()| connect(&site));
    let mut refusal = String::new();
    connect(&site).read_to_string(&mut refusal).unwrap();
    assert!(refusal.starts_with("HTTP/1.1 429"), "{refusal}");
    drop(idle);
    wait_for("closed connections make room", || site.heights(0));
}

#[test]
fn a_client_that_reads_nothing_is_not_read_from_and_holds_up_nobody() {
    let site = Site::new();
    let _node = start(&site, "");
    let mut deaf = WebSocket::open(&site, LOCAL);
    deaf.0.get_ref().set_write_timeout(Some(Duration::from_secs(3))).unwrap();
    // Each answer repeats the key. Even this many refusals are more than the system's buffers hold.
    let keys = json!([[to_hex([1; 30_000])]]);
    assert!((0..100_000).any(|_| deaf.send("state_queryStorageAt", keys.clone()).is_err()));
    site.wait_until_finalized(0, site.heights(0).unwrap().0 + 2);
}
