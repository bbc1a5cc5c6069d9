//! Generates the gRPC code, without `protoc`.

use std::path::Path;

use prost::Message;
use prost_types::field_descriptor_proto::Type;

/// The messages that the console is given as JSON.
const REPORTS: &str = "StatusReply NodeStatus TableStatus QueriesReply QueryUsage GroupsReply GroupStatus \
    GroupTable GroupConstraint ControlValue ApplyReply ConfigReply";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=schema");
    let mut schema = protox::compile(["rowhouse.proto", "peer.proto"], ["schema"])?;

    let mut public = schema.clone();
    public.file.retain(|file| file.name() == "rowhouse.proto");
    std::fs::write(
        Path::new(&std::env::var("OUT_DIR")?).join("rowhouse.descriptor"),
        public.encode_to_vec(),
    )?;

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
        .build_transport(false)
        .bytes(".")
        .boxed(".rowhouse.v1.ReadReply.schema")
        .boxed(".rowhouse.v1.PeekReply.schema")
        .compile_fds(schema)?;
    Ok(())
}
