//! Checks that configuration files are accepted in the encodings that people use, and that each error says where the
//! problem is and how to fix it.

use crate::support::*;
use std::io::Write;
use std::os::unix::net::UnixStream;

/// Returns the error message for a configuration, or "accepted" if the configuration is valid.
fn refusal(text: &str) -> String {
    mb2u::Config::from_toml(text).err().map_or("accepted".into(), |error| error.to_string())
}

#[test]
fn a_refusal_gives_the_file_line_key_and_remedy_and_exits_2() {
    let site = Site::new();
    site.write("mb2u.toml", bearer(0, "max_cids = 3"));
    let ran = site.run("check --config mb2u.toml");
    assert_eq!(
        (ran.code, &*ran.err),
        (2, "mb2u: mb2u.toml:9: bearers.b0.max_cids: unknown setting; did you mean `max_cid`?\n")
    );
    site.write("mb2u.toml", bearer(0, ""));
    let ran = site.run("check --config mb2u.toml --loss-burst 200");
    assert_eq!(
        (ran.code, &*ran.err),
        (2, "mb2u: --loss-burst: 200 is out of range; write 0 to 100\n")
    );
    assert_eq!(
        ["check --config missing.toml", "run --cores 4000", "run --workers 0"]
            .map(|arguments| site.run(arguments).code),
        [2; 3]
    );
}

#[test]
fn each_kind_of_mistake_has_a_specific_error() {
    for (text, expected) in [
        ("[timer]".into(), "line 1: timer: unknown setting; did you mean `timers`?"),
        ("[timers]\nsilence_ms = '3'".into(), "line 2: timers.silence_ms: write a whole number"),
        ("[timers]\n\nsilence_ms = 3 s".into(), "line 3: silence_ms: not valid TOML"),
        ("[timers]\nsilence_ms =\u{a0}3".into(), "curly quotes or no-break spaces"),
        ("[[calls]]".into(), "calls: write each one as a table"),
        ("[calls.c]\ngroup = 'g'".into(), "line 1: calls.c.listen: this setting is required"),
        (call(0, "listen = '127.0.0.1'"), "calls.c0.listen: write an address and a port"),
        (
            call(0, &format!("group = '{}'", "g".repeat(256))),
            "calls.c0.group: a name or an ID must have 1 to 255",
        ),
        (
            keys([1]) + &call(0, "media_key = 'K1'"),
            "there is no key named \"K1\"; did you mean \"k1\"?",
        ),
        (
            call(0, "") + &call(1, "listen = '127.0.0.1:5000'"),
            "calls.c1.listen: call \"c0\" has this port and sender",
        ),
        (
            call(0, "members.m.media = '127.0.0.1:5000'"),
            "calls.c0.members.m.media: this is the call's own port",
        ),
        (
            keys([1]).replace("5a5a\"", "\""),
            "keys.k1.master_salt: the value has 10 octets; write 12",
        ),
        (
            format!("[keys.k]\nkey = '{0}'\nrand = '{0}'\nid = '50000001'", "00".repeat(16)),
            "keys.k.cs_id: this kind of key has no known CS-ID",
        ),
        (bearer(0, "compression = 'zip'"), "write one of \"rohc\", \"none\", \"bmsc\""),
        (bearer(0, "source = '2001:db8::4'"), "general_purpose: its IP version differs"),
        (bearer(0, "tmgi = '0001'"), "tmgi: write 3 or 6 octets"),
        // The remaining configurations would be ambiguous to a handset.
        (
            bearer(0, "multiplex = 'all'\nfloor_ssrc_field = false"),
            "multiplex: handsets tell multiplexed groups apart by the floor SSRC",
        ),
        (
            bearer(0, "multiplex = 'floor'\nrtcp_mux = true"),
            "multiplex: with rtcp_mux there is no floor port to share",
        ),
        (
            bearer(0, "general_purpose = '239.10.0.2:40010'"),
            "subchannel_ports: the range includes the port of the general purpose subchannel",
        ),
        (bearer(0, "floor_m_line = 1"), "floor_m_line: the value equals audio_m_line"),
        (
            bearer(0, "") + &bearer(1, "bmsc = '127.0.0.1:6000'"),
            "bearers.b1.bmsc: bearer \"b0\" sends to the same address and port",
        ),
        (
            bearer(0, "") + &bearer(1, "tmgi = '00000099f907'"),
            "bearers.b1.tmgi: bearer \"b0\" has this TMGI",
        ),
        (
            call(0, "") + &call(1, "group = 'sip:g0@x'"),
            "calls.c1.group: call \"c0\" has this group",
        ),
    ] {
        assert!(refusal(&text).contains(expected), "{expected}: {}", refusal(&text));
    }
}

#[test]
fn the_from_key_is_required_for_a_call_that_listens_on_an_address_other_than_loopback() {
    let site = Site::new();
    site.write("mb2u.toml", call(0, "listen = '0.0.0.0:5000'"));
    let ran = site.run("run --config mb2u.toml");
    assert_eq!(ran.code, 2, "{}", ran.err);
    assert!(ran.err.contains("calls.c0.from: `listen` is not a loopback address"), "{}", ran.err);
    site.write(
        "mb2u.toml",
        call(0, "listen = '0.0.0.0:5000'\nfrom = 'any'") + &call(1, "listen = '127.0.0.1:5000'"),
    );
    assert!(
        site.run("check --config mb2u.toml").err.contains("call \"c0\" has this port on 0.0.0.0")
    );
}

#[test]
fn equivalent_ways_of_writing_a_configuration_give_the_same_output() {
    let site = Site::new();
    let key = "master_key = 'a1b2c3d4e5f60718293a4b5c6d7e8f90'\nmaster_salt = 'aabbccddeeff001122334455'\n";
    let plain = format!(
        "# café\n[keys.k]\n{key}{}{}",
        bearer(0, "system = 'mbs'\nrtcp_mux = true"),
        call(4, "group = 'sip:café@x'\nmedia_key = 'k'")
    );
    site.write(
        "in.pcap",
        pcap::write(&[(0, pcap::udp_packet(local(7004), local(5004), &rtp(1, 0)))]),
    );
    site.write("own.key", key);
    let convert = |file: &[u8]| {
        site.write("mb2u.toml", file);
        site.run_ok("convert in.pcap out.pcap --config mb2u.toml --silence-ms 100");
        site.read("out.pcap")
    };
    let utf_16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let expected = convert(plain.as_bytes());
    let with_bom = format!("\u{feff}{plain}");
    // The variants differ in encoding, line ends, letter case, hexadecimal notation, a host name and a key file.
    for variant in [
        with_bom.clone().into_bytes(),
        utf_16(&with_bom, u16::to_le_bytes),
        utf_16(&with_bom, u16::to_be_bytes),
        utf_16(&plain, u16::to_le_bytes),
        plain.chars().map(|letter| letter as u8).collect(),
        plain.replace('\n', "\r\n").into(),
        plain.replace('\n', "\r").into(),
        plain
            .replace("'mbs'", "'MBS'")
            .replace("true", "TRUE")
            .replace("0x1122", "0X1122")
            .replace("a1b2c3", "A1B2C3")
            .into(),
        plain
            .replace("'a1b2c3d4", "'0xa1b2c3d4")
            .replace("aabbccddeeff", "aa:bb:cc dd ee ff ")
            .into(),
        plain.replace("127.0.0.1:6000", "localhost:6000").into(),
        plain.replace(key, "file = 'own.key'\n").into(),
    ] {
        assert!(convert(&variant) == expected, "{}", String::from_utf8_lossy(&variant));
    }
}

#[test]
fn a_guessed_code_page_is_reported_and_mixed_encodings_are_refused() {
    let site = Site::new();
    site.write("mb2u.toml", b"[calls.c]\nlisten = '127.0.0.1:5000'\ngroup = 'caf\xe9'");
    assert!(site.run("check --config mb2u.toml").err.contains("read as Windows-1252"));
    site.write("mb2u.toml", b"[calls.'caf\xc3\xa9']\ngroup = 'caf\xe9'");
    let ran = site.run("check --config mb2u.toml");
    assert_eq!(ran.code, 2, "{}", ran.err);
    assert!(ran.err.contains("mb2u.toml:2: this line is not UTF-8"), "{}", ran.err);
}

#[test]
fn a_file_with_utf_8_values_may_have_comments_in_any_code_page() {
    let site = Site::new();
    // The first comment is in GBK, and its first two octets could be mistaken for UTF-8. The second is in Shift JIS,
    // and contains the octet for a backslash.
    let comments: &[u8] = b"# \xc1\xaa\xcd\xa8\xcf\xfb\xb7\xc0\n# \x95\x5c\n";
    site.write(
        "mb2u.toml",
        [comments, bearer(0, "").replace(".b0", ".'Süd #1'").as_bytes()].concat(),
    );
    let ran = site.run("check mb2u.toml");
    assert_eq!(ran.code, 0, "{}", ran.err);
    assert!(ran.out.contains("Bearer \"Süd #1\""), "{}", ran.err);
}

#[test]
fn check_reads_a_flag_an_argument_or_the_default_file_and_run_warns_if_it_ignores_that_file() {
    let site = Site::new();
    let ran = site.run("check");
    assert_eq!(ran.code, 2, "{}", ran.err);
    assert!(ran.err.contains("mb2u.toml: cannot read the file"), "{}", ran.err);
    site.configure(&(bearer(0, "") + &call(0, "")));
    let checked = site.run_ok("check --config mb2u.toml");
    assert_eq!([site.run_ok("check mb2u.toml"), site.run_ok("check")], [checked.clone(), checked]);
    let sidecar = site.spawn("run", &mut site.command("run"));
    site.wait_for_log("run", " ready ");
    assert!(
        site.text("run.log").contains("mb2u.toml is in the current directory, but is not read")
    );
    assert_eq!(site.get("/v1/status")["calls"], 0);
    sidecar.stop();
    let _sidecar = site.start("");
    assert!(!site.text("run.log").contains("is not read"));
}

#[test]
fn a_json_body_may_be_utf_16_and_other_encodings_are_refused() {
    let site = Site::new();
    let _sidecar = site.start_simple("", "", "");
    let body = site.table_as_json(&call(2, "group = 'sip:süd@x'")).to_string();
    let in_utf_16 = |bom: &str, octets: fn(u16) -> [u8; 2]| {
        Vec::from_iter(format!("{bom}{body}").encode_utf16().flat_map(octets))
    };
    let put = |body: &[u8]| {
        let mut stream = UnixStream::connect(site.path("state/api")).unwrap();
        let head = format!("PUT /v1/calls/c HTTP/1.0\r\nContent-Length: {}\r\n\r\n", body.len());
        stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
        std::io::read_to_string(stream).unwrap()
    };
    for bom in ["", "\u{feff}"] {
        for octets in [u16::to_le_bytes, u16::to_be_bytes] {
            assert!(put(&in_utf_16(bom, octets)).starts_with("HTTP/1.0 201"));
            assert_eq!(site.get("/v1/calls/c")["group"], "sip:süd@x");
            site.request("DELETE", "/v1/calls/c", "");
        }
    }
    assert!(put(b"{\"group\": \"s\xfcd\"}").contains("the body is not JSON in UTF-8 or UTF-16"));
}

#[test]
fn a_key_file_is_found_among_systemds_credentials() {
    let site = Site::new();
    std::fs::create_dir(site.path("credentials")).unwrap();
    site.write("credentials/fire", toml::to_string(&key_json(1)).unwrap());
    site.write("mb2u.toml", "[keys.k]\nfile = 'fire'");
    assert!(
        site.run("check --config mb2u.toml")
            .err
            .contains("mb2u.toml:2: keys.k.file: fire: cannot read the file")
    );
    assert_eq!(
        run_to_completion(
            site.command("check --config mb2u.toml")
                .env("CREDENTIALS_DIRECTORY", site.path("credentials"))
        )
        .code,
        0
    );
}

#[test]
fn exceeding_a_limit_is_refused_with_an_error_that_states_the_limit() {
    let members: String =
        (0..4097).map(|n| format!("members.m{n}.media = '127.0.0.1:8000'\n")).collect();
    assert!(refusal(&(call(0, "") + &members)).contains("a call has at most 4096 members"));
    let call = |n: u32| {
        format!(
            "c{n} = {{ group = '{n}', listen = '127.0.0.{}:{}' }}\n",
            1 + n / 50_000,
            1 + n % 50_000
        )
    };
    let calls: String = (0..200_001).map(call).collect();
    assert!(refusal(&format!("[calls]\n{calls}")).contains("the limit is 200000 calls"));
    assert!(
        refusal(&(0..20_001).map(|n| bearer(n, "")).collect::<String>())
            .contains("the limit is 20000 bearers")
    );
    assert!(refusal(&format!("a = {}", "[".repeat(100_000))).contains("not valid TOML"));
    assert!(refusal(&"a.b.c = 1\n".repeat(300_000)).contains("over the limit of 400000 tables"));
    assert!(Site::new().run("check --config /dev/zero").err.contains("over the limit of"));
}
