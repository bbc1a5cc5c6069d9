//! A row is encoded by hand, and must be just what protobuf makes of the same values.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use prost::Message;
use rowhouse_proto::pb;
use rowhouse_types::{Row, Value};

fn any_value() -> impl Strategy<Value = Value> {
    prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::Bool),
        any::<i64>().prop_map(Value::Int),
        any::<f64>().prop_map(Value::Float),
        "-?[0-9]{1,30}".prop_map(Value::Decimal),
        ".{0,200}".prop_map(Value::Text),
        any::<Vec<u8>>().prop_map(Value::Bytes),
    ]
}

fn generated(value: &Value) -> pb::Value {
    use pb::value::Kind;
    let kind = match value.clone() {
        Value::Null => None,
        Value::Bool(value) => Some(Kind::Bool(value)),
        Value::Int(value) => Some(Kind::Int(value)),
        Value::Float(value) => Some(Kind::Float(value)),
        Value::Decimal(value) => Some(Kind::Decimal(value)),
        Value::Text(value) => Some(Kind::Text(value)),
        Value::Bytes(value) => Some(Kind::Bytes(value.into())),
        other => panic!("{other:?} has no case here"),
    };
    pb::Value { kind }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_row_is_plain_protobuf(values in prop::collection::vec(any_value(), 0..8)) {
        let row: Row = values.iter().cloned().collect();
        let message = pb::Row { values: values.iter().map(generated).collect() };
        prop_assert_eq!(row.bytes(), message.encode_to_vec());
        prop_assert!(Row::checked(row.bytes()).is_ok());
        for (index, value) in values.iter().enumerate() {
            prop_assert_eq!(row.value(index), value.as_ref());
        }
    }

    #[test]
    fn a_row_cut_inside_a_value_is_refused(value in any_value(), cut in 1..300usize) {
        let bytes = Row::from_iter([value]).into_bytes();
        let cut = 1 + cut % (bytes.len() - 1);
        prop_assert!(Row::checked(&bytes[..cut]).is_err());
    }
}
