//! One stream of HTTP requests, as many servers would log it.

use crate::support::{Run, assert_refused, assert_true_figures, counts, trace};

/// The requests of [`trace`] in the form of `template`, with a write after each, and some 304s.
/// Only `$host`, `$path` and `$query` together tell the keys apart. `$url` does so alone.
fn log(template: &str) -> String {
    let (heading, line) = template.rsplit_once('\n').unwrap_or(("", template));
    let rows = trace(|index, key, size| {
        let line = (line.replace("$host", ["a.example", "b.example"][key as usize % 2]))
            .replace("$path", &format!("/p/{}", key / 6))
            .replace("$query", &format!("v={}", key / 2 % 3))
            .replace("$url", &format!("/p?id={key}"))
            .replace("$ip", &format!("192.0.2.{}", index % 9))
            .replace("$clf", "01/Mar/2024:$clock +0000")
            .replace("$iso", "2024-03-01T$clock.5Z")
            .replace("$clock", &format!("12:{:02}:{:02}", index / 60, index % 60))
            .replace("$unix", &format!("{}.5", 1_700_000_000 + index))
            .replace("$ms", &(index * 7 % 600).to_string());
        let fill = |method, status, bytes: u64| {
            let line = line.replace("$method", method).replace("$status", status);
            line.replace("$bytes", &bytes.to_string())
        };
        let read = if index % 4 == 0 { fill("GET", "304", 3) } else { fill("GET", "200", size) };
        read + "\n" + &fill("POST", "200", 1)
    });
    format!("{heading}\n{rows}")
}

const SIZED: [(&str, &str); 16] = [
    (
        "access-log",
        r#"$host:443 $ip - j.doe [$clf] "$method $path?$query HTTP/1.1" $status $bytes"#,
    ),
    (
        "access-log",
        r#"$ip - - [$clf] "$method $path?$query HTTP/2.0" $status $bytes "-" "A \"b\"" "$host""#,
    ),
    (
        "access-log",
        r#"Mar 1 $clock w$ms.example nginx: pc$ms.example - - [$clf] "$method $url HTTP/1.1" $status $bytes"#,
    ),
    ("access-log", r#"[01/Mar/2024 $clock] "$method $url HTTP/1.1" $status $bytes"#),
    (
        "access-log",
        "$unix $ms $ip TCP_MISS/$status $bytes $method http://$host$path?$query - DIRECT/$ip",
    ),
    (
        "access-log",
        r#"lb[7]: $ip:80 [$clf] web app/s1 0/0/0/$ms/$ms $status $bytes - - {$host|A (b; c)} "$method $path?$query HTTP/1.1""#,
    ),
    (
        "w3c",
        "#Version: 1.0\n#Fields: date time cs-method cs-host cs-uri-stem cs-uri-query sc-status sc-bytes cs-bytes\n2024-03-01 $clock $method $host $path $query $status $bytes $ms",
    ),
    (
        "w3c",
        "#fields\tts\tmethod\thost\turi\tresponse_body_len\tstatus_code\n$unix\t$method\t$host\t$path?$query\t$bytes\t$status",
    ),
    (
        "logfmt",
        r#"time=$iso method=$method path="$path?$query" host=$host fwd="$ip" status=$status bytes=$bytes"#,
    ),
    (
        "csv",
        "Time,Host,Request,Status,Bytes\n$iso,$host,$method $path?$query HTTP/1.1,$status,$bytes",
    ),
    (
        "jsonl",
        r#"{"ts":$unix,"request":{"method":"$method","headers":[{"name":"Host","value":"$host"}],"uri":"$path"},"args":"$query","size":$bytes,"status":$status}"#,
    ),
    (
        "jsonl",
        r#"{"timestamp":"$iso","httpRequest":{"requestMethod":"$method","requestUrl":"https://$host$path?$query","requestSize":"$ms","responseSize":"$bytes","status":$status}}"#,
    ),
    (
        "jsonl",
        r#"{"time":"$iso","host":"$ip","method":"$method","path":"$url","code":"$status","size":"$bytes"}"#,
    ),
    (
        "jsonl",
        r#"{"log":"$ip - - [$clf] \"$method $url HTTP/1.1\" $status $bytes\n","stream":"stdout"}"#,
    ),
    (
        "jsonl",
        r#"{"log":"{\"method\":\"$method\",\"url\":\"$url\",\"status\":$status,\"bytes\":$bytes}\n","time":"$iso"}"#,
    ),
    (
        "jsonl",
        r#"$iso stdout F {"time":"$iso","reqHost":"$host","reqPath":"$path","queryStr":"$query","reqMethod":"$method","statusCode":$status,"bytes":$bytes}"#,
    ),
];

const UNSIZED: [&str; 4] = [
    r#"https $iso app/web $ip:1 0.1 $status $status $ms $bytes "$method https://$host:443$path?$query HTTP/1.1" "curl""#,
    r#"[$iso] "$method $path?$query HTTP/1.1" $status - 0 $bytes $ms "$ip" "curl" "$host" "$ip:80""#,
    r#"[GIN] 2024/03/01 - $clock | $status | $msms | $ip | $method      "$url""#,
    "\x1b[0m$method $url \x1b[32m$status\x1b[0m $ms ms - $bytes",
];

#[test]
fn every_server_gives_the_reads_by_host_path_and_query() {
    for (format, template) in SIZED.into_iter().chain(UNSIZED.map(|line| ("access-log", line))) {
        println!("{template}");
        assert_true_figures("", log(template), format, false);
    }
}

#[test]
fn sizes_come_from_whole_responses_and_times_from_the_line() {
    let figures = |log: &str| Run::new("- --json -c 300B --ttl 1m", log).json()["results"].clone();
    let plain =
        "time,key,size\n".to_owned() + &trace(|time, key, size| format!("{time},{key},{size}"));
    let expected = figures(&plain);
    for (_, template) in SIZED {
        assert_eq!(figures(&log(template)), expected, "{template}");
    }
}

#[test]
fn a_size_is_not_guessed_among_unnamed_numbers() {
    for template in UNSIZED {
        assert_refused("-c 1KiB", log(template), "no field is obviously the size");
    }
    assert_true_figures("--size 9", log(UNSIZED[0]), "access-log", true);
}

#[test]
fn a_field_that_may_belong_to_the_key_is_asked_about() {
    for (format, template, flags) in [
        (
            "access-log",
            r#"$ip - - [$clf] "$method $path?$query HTTP/1.1" $status 5 $host"#,
            "--key url,other_host",
        ),
        ("access-log", "$iso $method /$host$path $query $status", "--key url,after_url"),
        ("jsonl", r#"{"verb":"$method","url":"$path?$query","zone":"$host"}"#, "--key url,zone"),
        ("csv", "action,bucket,key\n$method,$host,$path?$query", "--key key,bucket"),
    ] {
        assert_refused("", log(template), &format!("If it is, pass {flags}\n"));
        assert_true_figures(flags, log(template), format, false);
    }
}

#[test]
fn a_collectors_machine_or_a_route_is_not_taken_for_the_key() {
    let wrapped = r#"{"host":"w$ms.example","message":"\"$method $url HTTP/1.1\" $status 5"}"#;
    assert_refused("", log(wrapped), "If it is not, pass --key url\n");
    assert_refused("", log("$method /item/{id} HTTP/1.1"), "patterns of routes");
}

#[test]
fn a_request_that_is_logged_twice_counts_once() {
    let log = "<-- GET /a\n--> GET /a 200 3ms\nlistening\n".repeat(2);
    assert_eq!(counts("", log), [2, 1, 1]);
}

#[test]
fn one_host_may_be_named_on_some_lines_only() {
    assert_eq!(counts("", "GET /a HTTP/1.1\nGET https://a.example/a HTTP/2.0\n"), [2, 1, 1]);
}

#[test]
fn a_w3c_heading_may_change() {
    let log = "#Fields: cs-uri-stem s-port\n/a 80\n#Fields: time cs-uri-stem\n12:00:00 /a\n";
    assert_eq!(counts("", log), [2, 1, 1]);
}
