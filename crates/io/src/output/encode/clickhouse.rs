//! A ClickHouse table for a rule, which combines the rows that share a key and an interval.

use flowfold_config::{Function, KeyOutput, Rule};
use flowfold_wire::{DataType, Field, Stream};

use super::columns::common_type;

/// This table stores nothing. Each rule's view picks its own rows from the JSON lines that are inserted into it.
const STAGING_TABLE: &str = "flowfold_rows";

/// The statements that make the rule's table and the view that fills it.
pub fn clickhouse_table(stream: &Stream, rule: &Rule) -> String {
    let mut columns = Vec::new();
    let mut selected = Vec::new();
    let mut order = Vec::new();
    for field in &one_for_each_name(stream) {
        let name = quote(&field.name, '`');
        let base = column_type(field.data_type);
        let combined =
            rule.values.iter().find(|value| value.output.name == field.name).map(|value| combine(&value.function));
        let nullable = combined.map_or_else(|| may_be_absent(rule, field), |(function, _)| function != "sum");
        let plain = if nullable { format!("Nullable({base})") } else { base.to_owned() };
        columns.push(match combined {
            Some((function, "")) => format!("{name} SimpleAggregateFunction({function}, {plain})"),
            Some((function, remark)) => {
                format!("{name} SimpleAggregateFunction({function}, {plain}) COMMENT '{remark}'")
            }
            None => format!("{name} {plain}"),
        });
        selected.push(format!("{} AS {name}", extract(field, &plain, nullable)));
        if combined.is_none() {
            order.push(name);
        }
    }
    // The other fields of a passed-through flow depend on its exporter, so the whole line is kept.
    if rule.passthrough {
        columns.push("`json` String".to_owned());
        selected.push(format!("{STAGING_TABLE}.line AS `json`"));
    }
    let has_time =
        stream.columns.first().is_some_and(|first| first.name == "flowStartMilliseconds") && !rule.passthrough;
    let partition = if has_time { "\nPARTITION BY toYYYYMMDD(`flowStartMilliseconds`)" } else { "" };
    // Passed-through flows are not aggregates, so equal rows must not be combined.
    let (engine, order) = match rule.passthrough {
        true => ("MergeTree", "tuple()".to_owned()),
        false => ("AggregatingMergeTree", format!("({})", [vec!["`rule`".to_owned()], order].concat().join(", "))),
    };
    let table = quote(&rule.name, '`');
    let view = quote(&format!("{}_view", rule.name), '`');
    let rule = quote(&rule.name, '\'');
    let columns = columns.join(",\n    ");
    let selected = selected.join(",\n    ");
    format!(
        "CREATE TABLE IF NOT EXISTS {STAGING_TABLE} (line String) ENGINE = Null;\n\n\
         CREATE TABLE IF NOT EXISTS {table} (\n    `rule` LowCardinality(String),\n    {columns}\n)\n\
         ENGINE = {engine}{partition}\nORDER BY {order}\nSETTINGS allow_nullable_key = 1;\n\n\
         CREATE MATERIALIZED VIEW IF NOT EXISTS {view} TO {table} AS\nSELECT\n    {rule} AS `rule`,\n    {selected}\n\
         FROM {STAGING_TABLE}\nWHERE JSONExtractString({STAGING_TABLE}.line, 'rule') = {rule};\n"
    )
}

/// The two versions of an address may share a name. Their column is text, which holds both.
fn one_for_each_name(stream: &Stream) -> Vec<Field> {
    let mut fields: Vec<Field> = Vec::new();
    for field in &stream.columns {
        match fields.iter_mut().find(|known| known.name == field.name) {
            Some(known) => known.data_type = common_type(known.data_type, field.data_type),
            None => fields.push(field.clone()),
        }
    }
    fields
}

/// The function that combines two rows' values, and a remark where it cannot be exact.
fn combine(function: &Function) -> (&'static str, &'static str) {
    const FIRST_ROW: &str = "of the first row, where several were combined";
    match function {
        Function::Counter(_) | Function::Rate { .. } | Function::FloatSum(_) | Function::TotalCounter(_) => ("sum", ""),
        Function::Flows
        | Function::FlowFraction
        | Function::FlowsPresent
        | Function::FlowsInitiated
        | Function::FlowsCompleted => ("sum", ""),
        Function::Union(_) => ("groupBitOr", ""),
        Function::Min(_) => ("min", ""),
        Function::Max(_) => ("max", ""),
        Function::Distinct { .. } => ("max", "a lower bound, where several rows were combined"),
        Function::Last(_) => ("anyLast", "of the last row, where several were combined"),
        Function::First(_) | Function::Mean(_) | Function::StdDev(_) | Function::Entropy(_) => ("any", FIRST_ROW),
    }
}

/// A row has an address of one version only, and a remainder lacks keys.
fn may_be_absent(rule: &Rule, field: &Field) -> bool {
    let is_time = ["flowStartMilliseconds", "flowEndMilliseconds"].contains(&field.name.as_str());
    let always_there = |output: &KeyOutput| match output {
        KeyOutput::Field(key) => key.name == field.name,
        KeyOutput::Address { v4: Some(only), v6: None } | KeyOutput::Address { v4: None, v6: Some(only) } => {
            only.address.name == field.name
                || only.prefix_length.as_ref().is_some_and(|(key, _)| key.name == field.name)
        }
        KeyOutput::Address { .. } => false,
    };
    rule.passthrough || !(is_time || (!rule.has_remainder() && rule.keys.iter().any(|key| always_there(&key.output))))
}

fn extract(field: &Field, column_type: &str, nullable: bool) -> String {
    let member = format!("{STAGING_TABLE}.line, {}", quote(&field.name, '\''));
    let text = format!("JSONExtractString({member})");
    let missing = if nullable { "OrNull" } else { "OrZero" };
    match field.data_type {
        DataType::Ipv4Address => format!("toIPv4{missing}({text})"),
        DataType::Ipv6Address => format!("toIPv6{missing}({text})"),
        time if time.is_time() => format!("parseDateTime64BestEffort{missing}({text}, {}, 'UTC')", decimals(time)),
        _ => format!("JSONExtract({member}, '{column_type}')"),
    }
}

fn decimals(time: DataType) -> u8 {
    match time {
        DataType::DateTimeMicroseconds => 6,
        DataType::DateTimeNanoseconds => 9,
        _ => 3,
    }
}

fn column_type(data_type: DataType) -> &'static str {
    match data_type {
        DataType::Unsigned8 => "UInt8",
        DataType::Unsigned16 => "UInt16",
        DataType::Unsigned32 => "UInt32",
        DataType::Unsigned64 => "UInt64",
        DataType::Signed8 => "Int8",
        DataType::Signed16 => "Int16",
        DataType::Signed32 => "Int32",
        DataType::Signed64 => "Int64",
        DataType::Float32 | DataType::Float64 => "Float64",
        DataType::Boolean => "Bool",
        DataType::Ipv4Address => "IPv4",
        DataType::Ipv6Address => "IPv6",
        DataType::DateTimeSeconds | DataType::DateTimeMilliseconds => "DateTime64(3, 'UTC')",
        DataType::DateTimeMicroseconds => "DateTime64(6, 'UTC')",
        DataType::DateTimeNanoseconds => "DateTime64(9, 'UTC')",
        _ => "String",
    }
}

fn quote(text: &str, mark: char) -> String {
    format!("{mark}{}{mark}", text.replace('\\', "\\\\").replace(mark, &format!("\\{mark}")))
}
