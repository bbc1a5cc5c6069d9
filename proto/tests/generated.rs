//! Checks that `src/generated` is what `schema/` gives, or with `UPDATE_GOLDENFILES=1` makes it so.

use std::path::Path;

use prost::Message;
use prost_types::field_descriptor_proto::Type;

/// The messages that the console is given as JSON.
const REPORTS: &str = "StatusReply NodeStatus TableStatus GroupsReply GroupStatus \
    GroupTable GroupConstraint ControlValue ApplyReply ConfigReply";

#[test]
fn the_generated_code_is_that_of_the_schema() {
    let (kept, made) = (Path::new("src/generated"), tempfile::tempdir().unwrap());
    if std::env::var_os("UPDATE_GOLDENFILES").is_some_and(|it| it == "1") {
        generate(kept).unwrap();
    }
    generate(made.path()).unwrap();
    for name in ["rowhouse.v1.rs", "rowhouse.peer.rs", "rowhouse.descriptor"] {
        let [kept, made] =
            [kept, made.path()].map(|folder| std::fs::read(folder.join(name)).unwrap());
        assert!(kept == made, "{name} is out of date; run this test with UPDATE_GOLDENFILES=1");
    }
}

/// Generates the gRPC code, without `protoc`.
fn generate(folder: &Path) -> Result<(), Box<dyn std::error::Error>> {
    let mut schema = protox::compile(["rowhouse.proto", "peer.proto"], ["schema"])?;

    let mut public = schema.clone();
    public.file.retain(|file| file.name() == "rowhouse.proto");
    std::fs::write(folder.join("rowhouse.descriptor"), public.encode_to_vec())?;

    // On the wire an embedded message is just bytes. Reading rows as bytes lets a holder keep
    // and send them without decoding, while other languages still see typed rows.
    let messages = schema.file.iter_mut().flat_map(|file| &mut file.message_type);
    for field in messages.flat_map(|message| &mut message.field) {
        if field.type_name() == ".rowhouse.v1.Row" {
            field.set_type(Type::Bytes);
            field.type_name = None;
        }
    }

    let derive = |builder: tonic_prost_build::Builder, name| {
        builder.type_attribute(format!(".rowhouse.v1.{name}"), "#[derive(serde::Serialize)]")
    };
    REPORTS
        .split(' ')
        .fold(tonic_prost_build::configure(), derive)
        .out_dir(folder)
        .build_transport(false)
        .bytes(".")
        .boxed(".rowhouse.v1.ReadReply.schema")
        .boxed(".rowhouse.v1.PeekReply.schema")
        .compile_fds(schema)?;
    Ok(())
}
