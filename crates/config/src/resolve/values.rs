//! Resolves a rule's `values`: the function of each, and the element that it is written as.

use flowfold_wire::{DataType, Field, Semantics, ie};

use super::columns::camel_case;
use super::context::RuleContext;
use crate::elements::FRACTIONAL_FLOWS;
use crate::error::{AtSetting, SettingResult};
use crate::file::ValueFile;
use crate::{Function, RuleValue, Source, literal};

impl RuleContext<'_> {
    pub(super) fn value(&self, written: &ValueFile) -> SettingResult<RuleValue> {
        let keywords = [
            ("field", &written.field),
            ("min", &written.min),
            ("max", &written.max),
            ("sum", &written.sum),
            ("mean", &written.mean),
            ("stddev", &written.stddev),
            ("distinct", &written.distinct),
            ("entropy", &written.entropy),
            ("first", &written.first),
            ("last", &written.last),
        ];
        let mut given = keywords.iter().filter_map(|(keyword, name)| Some((*keyword, name.as_deref()?.trim())));
        let (Some((keyword, name)), None) = (given.next(), given.next()) else {
            return Err(format!("needs exactly one of: {}", keywords.map(|(keyword, _)| keyword).join(", ")).into());
        };
        let RuleValue { mut function, output } = match keyword {
            "field" => self.without_function(name),
            _ if self.rate(name).is_some() => Err(format!("{name} is a whole row's rate, which takes no function")),
            _ => self.source(name).and_then(|source| self.with_function(keyword, source)),
        }
        .at(keyword)?;
        match (&mut function, written.approximate) {
            (Function::Distinct { approximate, .. }, Some(requested)) => *approximate = requested,
            (_, Some(true)) => return Err("applies to distinct counts only").at("approximate"),
            _ => {}
        }

        let target = written.name.as_deref().and_then(|name| self.elements.field(name.trim()));
        let output = match target {
            // A sum would overflow a narrow element, so it is sent in eight octets.
            Some(target) if is_sum(&function) && target.data_type.is_unsigned() => widened(target),
            _ => self.renamed(output, written.name.as_deref())?,
        };
        Ok(RuleValue { function, output })
    }

    /// The value `bitsPerSecond` or `packetsPerSecond`, unless the configuration gives that name another meaning.
    pub(super) fn rate(&self, name: &str) -> Option<RuleValue> {
        let rates = [("bitsPerSecond", ie::octetDeltaCount, 8), ("packetsPerSecond", ie::packetDeltaCount, 1)];
        let (name, counter, factor) = rates.into_iter().find(|(known, ..)| known.eq_ignore_ascii_case(name.trim()))?;
        self.source(name).is_err().then(|| RuleValue {
            function: Function::Rate { of: Source::Element(Field::of(counter)), factor },
            output: self.own_element(name, DataType::Float64, Semantics::Quantity),
        })
    }

    /// Resolves an element that is given without a function. Its semantics choose the function.
    fn without_function(&self, name: &str) -> Result<RuleValue, String> {
        if name.eq_ignore_ascii_case(FRACTIONAL_FLOWS) {
            let output = self.own_element(FRACTIONAL_FLOWS, DataType::Float64, Semantics::Quantity);
            return Ok(RuleValue { function: Function::FlowFraction, output });
        }
        if let Some(rate) = self.rate(name) {
            return Ok(rate);
        }
        let source = self.source(name)?;
        let field = match &source {
            Source::Name(_) | Source::Derived(_) if let Some(data_type) = source.data_type() => {
                return self.field_without_function(source, data_type);
            }
            Source::Element(field) => field.clone(),
            Source::Address { .. } | Source::Name(_) | Source::Derived(_) => {
                return Err(one_version_only(&self.elements.name_of(&source)));
            }
            Source::OctetsPerPacket => return Err(format!("needs a function, such as `{{ mean: {name} }}`")),
        };
        let function = match field.element {
            ie::deltaFlowCount => Function::Flows,
            ie::originalFlowsPresent => Function::FlowsPresent,
            ie::originalFlowsInitiated => Function::FlowsInitiated,
            ie::originalFlowsCompleted => Function::FlowsCompleted,
            element
                if (ie::distinctCountOfSourceIPAddress..=ie::distinctCountOfDestinationIPv6Address)
                    .contains(&element) =>
            {
                let source = self.elements.source(field.name.trim_start_matches("distinctCountOf"))?;
                Function::Distinct { source, approximate: false }
            }
            _ => implied_function(&field)(source),
        };
        let output = if is_sum(&function) { widened(field) } else { field };
        Ok(RuleValue { function, output })
    }

    /// A field folds like the element that it is made from. A name, or what a map gives, keeps its first value.
    fn field_without_function(&self, source: Source, data_type: DataType) -> Result<RuleValue, String> {
        let name = self.elements.name_of(&source);
        let function = match source.before_reductions() {
            Source::Element(element) => implied_function(element)(source),
            Source::OctetsPerPacket => return Err(format!("needs a function, such as `{{ mean: {name} }}`")),
            _ => Function::First(source),
        };
        let (data_type, semantics) = match function {
            // The increases of a total are worked out before the fields are.
            Function::TotalCounter(_) => {
                return Err(format!("{name} is made from a total counter; name that, or write `{{ max: {name} }}`"));
            }
            Function::Counter(_) => (DataType::Unsigned64, Semantics::DeltaCounter),
            Function::Union(_) => (data_type, Semantics::Flags),
            _ => (data_type, Semantics::Default),
        };
        Ok(RuleValue { function, output: self.own_element(&name, data_type, semantics) })
    }

    fn with_function(&self, keyword: &str, source: Source) -> Result<RuleValue, String> {
        let is_derived = matches!(source, Source::Derived(_));
        let field = self.field_of(&source);
        let source_type = field.data_type;
        let is_number = source_type.is_unsigned() || source_type.is_signed() || source_type.is_float();
        let function = match keyword {
            "distinct" => Function::Distinct { source, approximate: false },
            "entropy" => Function::Entropy(source),
            "first" | "last" if source.data_type().is_none() => return Err(one_version_only(&field.name)),
            "first" => Function::First(source),
            "last" => Function::Last(source),
            "min" if is_number || source_type.is_time() => Function::Min(source),
            "max" if is_number || source_type.is_time() => Function::Max(source),
            _ if !is_number => return Err(format!("needs a number, and {} is not one", field.name)),
            "sum" if source_type.is_unsigned() => Function::Counter(source),
            "sum" => Function::FloatSum(source),
            "mean" => Function::Mean(source),
            "stddev" => Function::StdDev(source),
            _ => unreachable!("`value` passes only the keywords of functions"),
        };
        // If the element's semantics imply the same function, the value keeps that element.
        if !is_derived && let Ok(implied) = self.without_function(&field.name) {
            let counts_flows = matches!(
                implied.function,
                Function::Flows | Function::FlowsPresent | Function::FlowsInitiated | Function::FlowsCompleted
            );
            if implied.function == function && keyword != "first" || counts_flows && keyword == "sum" {
                return Ok(implied);
            }
        }
        let (prefix, data_type) = match function {
            Function::Distinct { .. } => ("distinctCountOf", DataType::Unsigned64),
            Function::Entropy(_) => ("entropyOf", DataType::Float64),
            Function::Counter(_) => (keyword, DataType::Unsigned64),
            Function::FloatSum(_) | Function::Mean(_) | Function::StdDev(_) => (keyword, DataType::Float64),
            _ => (keyword, source_type),
        };
        let name = camel_case(prefix, &field.name);
        let iana = self.elements.field(&name).or_else(|| self.elements.field(&iana_extreme(keyword, &field)?));
        let semantics = if is_sum(&function) { Semantics::DeltaCounter } else { Semantics::Default };
        let fits =
            |known: &Field| known.data_type == data_type || keyword == "distinct" && known.element.enterprise == 0;
        let output = iana.filter(fits).unwrap_or_else(|| self.own_element(&name, data_type, semantics));
        Ok(RuleValue { function, output })
    }
}

fn one_version_only(name: &str) -> String {
    format!("a value has one type, and {name} has two; name the IPv4 or the IPv6 element, or make it a key")
}

/// The name that IANA would have for the least or greatest of this element, such as `minimumTTL`.
fn iana_extreme(keyword: &str, field: &Field) -> Option<String> {
    let stem = if field.element == ie::ipTTL { "TTL" } else { &field.name };
    matches!(keyword, "min" | "max").then(|| camel_case(&format!("{keyword}imum"), stem))
}

fn implied_function(field: &Field) -> fn(Source) -> Function {
    let forward = literal::forward(field.element);
    let name = if forward == field.element { field.name.clone() } else { Field::of(forward).name };
    // This matches `minimumTTL` and `minFlowStartSeconds`, but not `minute`.
    let starts_with = |word| {
        name.strip_prefix(word).is_some_and(|rest| rest.starts_with("imum") || rest.starts_with(char::is_uppercase))
    };
    let source_type = field.data_type;
    let ordered =
        source_type.is_unsigned() || source_type.is_signed() || source_type.is_float() || source_type.is_time();
    match (forward, field.semantics) {
        // IANA's registry gives these elements no semantics, or the wrong ones.
        (ie::octetDeltaSumOfSquares | ie::connectionSumDurationSeconds, _) => Function::Counter,
        (ie::octetTotalSumOfSquares | ie::selectorIDTotalFlowsObserved | ie::selectorIDTotalFlowsSelected, _) => {
            Function::TotalCounter
        }
        (ie::pathDelayMinDeltaMicroseconds, _) => Function::Min,
        (ie::pathDelayMaxDeltaMicroseconds, _) => Function::Max,
        (ie::pathDelayMeanDeltaMicroseconds, _) => Function::First,
        (_, Semantics::DeltaCounter) => Function::Counter,
        (_, Semantics::TotalCounter) => Function::TotalCounter,
        (_, Semantics::Flags) if source_type.is_unsigned() => Function::Union,
        _ if ordered && starts_with("min") => Function::Min,
        _ if ordered && starts_with("max") => Function::Max,
        _ => Function::First,
    }
}

fn is_sum(function: &Function) -> bool {
    use Function::*;
    matches!(function, Counter(_) | TotalCounter(_) | Flows | FlowsPresent | FlowsInitiated | FlowsCompleted)
}

fn widened(field: Field) -> Field {
    Field { data_type: DataType::Unsigned64, length: 8, ..field }
}
