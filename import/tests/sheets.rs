//! Sheets as vendors and their tools write them.
#![allow(clippy::unwrap_used, clippy::panic)]

use std::io::{Cursor, Write};
use std::path::Path;

use modbus_s_import::{Choices, Failure, Imported, Workbook, import};

fn choices(flags: &str) -> Choices {
    let mut choices = Choices::default();
    for flag in flags.split_whitespace() {
        match flag.split_once(':').unwrap() {
            ("base", value) => choices.base = value.parse().ok(),
            ("table", value) => choices.table = value.parse().ok(),
            ("order", value) => choices.word_order = value.parse().ok(),
            ("factor", value) => choices.factor = value.parse().ok(),
            ("limits", value) => choices.limits = value.parse().ok(),
            ("column", value) => choices.columns.push(value.parse().unwrap()),
            (_, value) => choices.types.push(value.parse().unwrap()),
        }
    }
    choices
}

fn run(bytes: impl AsRef<[u8]>, flags: &str) -> Result<Imported, String> {
    let workbook = Workbook::from_bytes(Path::new("f"), bytes.as_ref()).map_err(|error| error.to_string())?;
    import(&workbook, &choices(flags)).map_err(|failure| match failure {
        Failure::MustBeTold(lines) => lines.join("\n"),
        Failure::Unusable(cause) => cause,
    })
}

#[track_caller]
fn expect(bytes: impl AsRef<[u8]>, flags: &str, rows: &[&str]) -> String {
    let imported = run(bytes, flags).unwrap();
    let found: Vec<&str> = imported.map.lines().skip(1).map(|line| line.trim_end_matches(',')).collect();
    assert_eq!(found, rows, "{:?}", imported.notes);
    imported.notes.join("\n")
}

/// Packs one worksheet into the least that is an XLSX file.
fn xlsx(sheet_data: &str) -> Vec<u8> {
    const RELATIONS: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let relation = |kind: &str, target: &str| {
        format!(
            "<Relationships><Relationship Id=\"r\" Type=\"{RELATIONS}/{kind}\" Target=\"{target}\"/></Relationships>"
        )
    };
    let parts = [
        ("_rels/.rels", relation("officeDocument", "xl/workbook.xml")),
        ("xl/_rels/workbook.xml.rels", relation("worksheet", "worksheets/sheet1.xml")),
        (
            "xl/workbook.xml",
            format!(
                "<workbook xmlns:r=\"{RELATIONS}\"><sheets><sheet name=\"PLC Tags\" sheetId=\"1\" r:id=\"r\"/></sheets></workbook>"
            ),
        ),
        ("xl/worksheets/sheet1.xml", format!("<worksheet><sheetData>{sheet_data}</sheetData></worksheet>")),
    ];
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, text) in parts {
        archive.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        archive.write_all(text.as_bytes()).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

const SILENT: &str = "Pump controller\n\nRegister;Name;Type;Factor;Min;Max\n201;Dose;REAL;1;0,5;4\n203;Speed;UINT;10;100;500\n";

#[test]
fn all_that_a_sheet_leaves_open_is_asked_at_once_with_a_row_for_each_answer() {
    let message = run(SILENT, "").err().unwrap();
    for line in [
        "--base 0 holding:201 (40202)",
        "--base 1 holding:200 (40201)",
        "--table input input:201",
        "--word-order high-first the registers [16416, 0] are 2.5",
        "--factor divides a raw 100 is 10",
        "--limits raw it may be 1000 to 5000",
    ] {
        assert!(message.split_whitespace().collect::<Vec<_>>().join(" ").contains(line), "{line}\n{message}");
    }
    let flags = "base:1 table:holding order:low-first factor:divides limits:raw";
    expect(SILENT, flags, &["Dose,holding:200,f32,low-first,,,,0.5,4", "Speed,holding:202,u16,,0.1,,,10,50"]);
}

#[test]
fn what_a_sheet_says_is_not_asked() {
    let sheet = "Tag\tAddress\tData type\tR/W\na\t40001\tuint32be\tRW\nb\t30003\tFloat CDAB\tR\nc\t17\tBOOL\tRW\nd\t40005.3\tbit\t";
    expect(
        sheet,
        "",
        &[
            "a,holding:0,u32,high-first,,,,,,,rw",
            "b,input:2,f32,low-first,,,,,,,r",
            "c,coil:16,bool,,,,,,,,rw",
            "d,holding:4.3,bool",
        ],
    );
    let kepware = "Tag Name,Address,Data Type,Scaling,Raw Low,Raw High,Scaled Low,Scaled High\nflow,400010,Word,Linear,4000,20000,0,80";
    expect(kepware, "", &["flow,holding:9,u16,,0.005,-20"]);
    let click = "Address,Data Type,Nickname,Initial Value,Retentive,Address Comment\nDF2,FLOAT,sp,0,Yes,\nY101,BIT,out,0,No,\nC1,BIT,run,0,No,";
    expect(click, "", &["sp,holding:28674,f32,low-first", "out,coil:8224,bool", "run,coil:16384,bool"]);
    expect(
        "Kennung,Ort,Art\nt,holding:5,2",
        "column:name=Kennung column:address=Ort column:type=Art type:2=i16*0.1",
        &["t,holding:5,i16,,0.1"],
    );
}

#[test]
fn a_map_is_imported_as_itself() {
    let map = run(include_str!("../../policy/examples/dosing.csv"), "").unwrap();
    assert!(
        map.skipped == 0 && map.map.contains("mode,holding:10,u16,,,,,,,0=off|1=auto|2=hand,rw"),
        "{:?}\n{}",
        map.notes,
        map.map
    );
    assert_eq!(run(&map.map, "").unwrap().map, map.map);
}

#[test]
fn every_row_that_is_skipped_renamed_or_unbounded_is_reported_and_text_stays_text() {
    let sheet = "Name,Address,Type,Min,Max,Comment\na,40001,u16,0,0,=cmd()\na,40002,u16,0,65535\n=b/c,40003,u16,off,9\nd,40004,string\ne,40005,float32 DCBA\nf,40006,u16,9,1";
    let notes = expect(
        sheet,
        "",
        &[
            "a,holding:0,u16,,,,,,,,,,'=cmd()",
            "a holding 1,holding:1,u16",
            "b_c,holding:2,u16",
            "f,holding:5,u16",
        ],
    );
    for note in [
        "row 2 (a): taken without its limits: 0 to 0",
        "row 3 (a): renamed",
        "whole range",
        "renamed to `b_c`",
        "`off` is not a number",
        "row 5 (d): skipped",
        "row 6 (e): skipped",
        "row 7 (f): taken without",
    ] {
        assert!(notes.contains(note), "{note}\n{notes}");
    }
}

#[test]
fn a_tia_tag_table_is_read_from_xlsx_and_a_percent_address_nowhere_else() {
    let table = [
        "Name,Path,Data Type,Logical Address",
        "start,t,Bool,%I2.0",
        "speed,t,Int,%MW52",
        "sp,t,Real,%DB10.DBD4",
        "odd,t,Real,%MW2",
    ];
    let cell = |text: &str| format!("<c t=\"inlineStr\"><is><t>{text}</t></is></c>");
    let rows: String = table
        .iter()
        .map(|row| format!("<row>{}</row>", row.split(',').map(cell).collect::<String>()))
        .collect();
    let far_corner = "<row r=\"1048576\"><c r=\"XFD1048576\"><v>1</v></c></row>";
    expect(xlsx(&(rows + far_corner)), "", &["start,i:2.0,bool", "speed,m:52,i16", "sp,db10:4,f32"]);
    assert!(run("Name,Address,Type\nspeed,%MW52,INT", "").err().unwrap().contains("each make of PLC"));
}

#[test]
fn oversized_and_inflating_files_are_refused_at_a_stated_limit() {
    assert!(run(vec![b'a'; 17 << 20], "").err().unwrap().contains("the limit of 16 MiB"));
    // Only the size that the archive states is made huge, since packing so much would take long.
    let mut bomb = xlsx("");
    let entry = bomb.windows(4).rposition(|bytes| bytes == b"PK\x01\x02").unwrap();
    bomb.splice(entry + 24..entry + 28, (1u32 << 30).to_le_bytes());
    assert!(run(bomb, "").err().unwrap().contains("the limit of 64 MiB"));
    assert!(run("a\n".repeat(200_001), "").err().unwrap().contains("200000 rows"));
}

#[test]
fn a_sheet_that_could_lose_rows_or_limits_unseen_is_refused_or_reported() {
    let refused = [
        (
            "Name,Address,Type,Max\na,40001,u16,5\nName,Address,Type,Unit,Max\nb,30001,u16,C,5",
            "row 3 begins another table",
        ),
        ("Name,Address,Type\na,1,u16\nInput registers\nb,1,u16", "row 3 begins another table"),
        ("Name,Address,Type,Min,Max,Notes\na,40001,u16,0,5,\"Main\nb,40002,u16", "not closed"),
        ("Name,Address,Table\na,10,Analog Input", "names no table"),
        ("Name,Address,Access\na,30001,RW", "it can be written"),
        ("Name,Address,Type,Bit\na,40001,u16,0-7", "not one number"),
    ];
    for (sheet, message) in refused {
        let error = run(sheet, "base:1 table:holding").err().unwrap_or_default();
        assert!(error.contains(message), "{sheet}: {error}");
    }
    expect("Name,Register,Offset,Min,Max,Range\na,40101,100,-,-,0-50", "", &["a,holding:100,u16,,,,,0,50"]);
    expect(
        "Name,Address,Max (hex)\na,0010,0100\nb,001A,",
        "base:0 table:holding",
        &["a,holding:16,u16,,,,,,256", "b,holding:26,u16"],
    );
    let text = |text: &str| format!("<c t=\"inlineStr\"><is><t>{text}</t></is></c>");
    let row =
        |name: &str, address: &str, max: &str| format!("<row>{}{}{max}</row>", text(name), text(address));
    let rows = [
        row("Name", "Address", &text("Max")),
        row("a", "40001", "<c><v>5</v></c>"),
        row("b", "40002", ""),
        row("c", "40003", "<c><f>2*5</f></c>"),
    ];
    let merged = format!(
        "{}</sheetData><mergeCells><mergeCell ref=\"C2:C3\"/></mergeCells><sheetData>",
        rows.concat()
    );
    let notes =
        expect(xlsx(&merged), "", &["a,holding:0,u16,,,,,,5", "b,holding:1,u16,,,,,,5", "c,holding:2,u16"]);
    assert!(notes.contains("row 4 (c): taken without its limits"), "{notes}");
}
