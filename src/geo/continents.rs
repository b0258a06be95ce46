//! The continent of each country, for databases that record only the country.

use super::Code;

pub fn of(country: Code) -> Option<Code> {
    let holds = |countries: &str| countries.split(' ').any(|code| code.as_bytes() == country.0);
    CONTINENTS.iter().find(|(_, countries)| holds(countries)).map(|&(code, _)| Code(*code))
}

impl Code {
    pub fn is_country(self) -> bool {
        of(self).is_some()
    }
}

const CONTINENTS: [(&[u8; 2], &str); 7] = [
    (
        b"AF",
        "AO BF BI BJ BW CD CF CG CI CM CV DJ DZ EG EH ER ET GA GH GM GN GQ GW KE KM LR LS LY MA MG \
         ML MR MU MW MZ NA NE NG RE RW SC SD SH SL SN SO SS ST SZ TD TG TN TZ UG YT ZA ZM ZW",
    ),
    (b"AN", "AQ BV GS HM TF"),
    (
        b"AS",
        "AE AF AM AZ BD BH BN BT CC CN GE HK ID IL IN IO IQ IR JO JP KG KH KP KR KW KZ LA LB LK MM \
         MN MO MV MY NP OM PH PK PS QA SA SG SY TH TJ TM TR TW UZ VN YE",
    ),
    (
        b"EU",
        "AD AL AT AX BA BE BG BY CH CY CZ DE DK EE ES FI FO FR GB GG GI GR HR HU IE IM IS IT JE LI \
         LT LU LV MC MD ME MK MT NL NO PL PT RO RS RU SE SI SJ SK SM UA VA XK",
    ),
    (
        b"NA",
        "AG AI AW BB BL BM BQ BS BZ CA CR CU CW DM DO GD GL GP GT HN HT JM KN KY LC MF MQ MS MX NI \
         PA PM PR SV SX TC TT US VC VG VI",
    ),
    (b"OC", "AS AU CK CX FJ FM GU KI MH MP NC NF NR NU NZ PF PG PN PW SB TK TL TO TV UM VU WF WS"),
    (b"SA", "AR BO BR CL CO EC FK GF GY PE PY SR UY VE"),
];

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn every_iso_country_and_kosovo_is_on_one_continent() {
        let all: Vec<_> = CONTINENTS.iter().flat_map(|(_, list)| list.split(' ')).collect();
        assert_eq!((all.len(), all.iter().collect::<HashSet<_>>().len()), (250, 250));
        assert_eq!(of(Code(*b"NA")), Some(Code(*b"AF")));
    }
}
