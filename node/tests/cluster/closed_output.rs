//! Commands whose reader has gone, as `head` does.

use std::io::PipeWriter;
use std::process::Stdio;

use rowhouse_client::Client;
use rowhouse_rig::*;

fn closed() -> PipeWriter {
    std::io::pipe().unwrap().1
}

#[tokio::test(flavor = "multi_thread")]
async fn a_command_whose_output_is_closed_ends_quietly() {
    let mut cluster = Cluster::start(Database::sqlite(), 1, ITEMS).await;
    let (node, origin) = (cluster.addresses(), cluster.db.url());
    let check = |arguments: &[&str]| {
        let run = |errors: Stdio| {
            let mut command = rowhouse(arguments);
            command.env("ROWHOUSE_NODE", &node).stdout(closed()).stderr(errors).output().unwrap()
        };
        let output = run(Stdio::piped());
        assert_eq!((output.status.code(), &*text(&output.stderr)), (Some(1), ""), "{arguments:?}");
        assert_eq!(run(closed().into()).status.code(), Some(1), "{arguments:?}");
    };
    for line in
        ["get item 1", "status", "config", "warm item", "verify", "token", "completions bash"]
    {
        check(&line.split(' ').collect::<Vec<_>>());
    }
    cluster.nodes[0].stop().await;
    check(&["recover", "--data-dir", cluster.nodes[0].data_dir().to_str().unwrap()]);
    check(&["uninstall", "--origin", &origin]);
}

#[test]
fn a_command_that_cannot_report_its_failure_still_exits_with_its_code() {
    for arguments in [&["token", "reader"][..], &["certificates", "unused", "no host"]] {
        let output = rowhouse(arguments).stderr(closed()).output().unwrap();
        assert_eq!(output.status.code(), Some(1), "{arguments:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_and_a_watch_go_on_when_their_standard_error_is_closed() {
    let (db, mut node) = (Database::sqlite(), Node::new(&[]));
    db.run(ITEMS).await;
    let mut command = rowhouse(&["node", "--listen", &node.address, "--origin", &db.url()]);
    command.arg("--data-dir").arg(node.data_dir()).stderr(closed());
    node.process = Some(Process(command.spawn().unwrap()));
    node.ready().await;

    let printed = tempfile::NamedTempFile::new().unwrap();
    let mut command = rowhouse(&["watch", "item", "--node", &node.address]);
    let watch =
        Process(command.stdout(printed.reopen().unwrap()).stderr(closed()).spawn().unwrap());
    let items = Client::connect(&node.address).await.unwrap().table("item").unwrap();
    let mut v = 0;
    until("a change is printed", EVENTUALLY, async || {
        v += 1;
        items.update(item(1, v)).await.unwrap();
        std::fs::read_to_string(&printed).unwrap().contains("put")
    })
    .await;
    drop(watch);
    node.stop().await;
}
