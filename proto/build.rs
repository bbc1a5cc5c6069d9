//! Generates the gRPC code, without `protoc`.

use prost_types::field_descriptor_proto::Type;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=schema");
    let mut schema = protox::compile(["rowhouse.proto", "peer.proto"], ["schema"])?;

    // On the wire an embedded message is just bytes. Reading rows as bytes lets a holder keep
    // and send them without decoding, while other languages still see typed rows.
    let messages = schema.file.iter_mut().flat_map(|file| &mut file.message_type);
    for field in messages.flat_map(|message| &mut message.field) {
        if field.type_name() == ".rowhouse.v1.Row" {
            field.set_type(Type::Bytes);
            field.type_name = None;
        }
    }

    tonic_prost_build::configure()
        .build_transport(false)
        .bytes(".")
        .boxed(".rowhouse.v1.ReadReply.schema")
        .compile_fds(schema)?;
    Ok(())
}
