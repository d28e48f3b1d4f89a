use crate::{Scratch, assert_fails, ok};
use baton::primitives::{
    ParaId,
    parachain::{Collator, PersistedValidationData},
    text::to_hex,
};
use baton_sample_parachain::{SampleCollator, genesis_head, validation_code};
use std::fs;

#[test]
fn a_file_is_recovered_from_the_chunks_that_are_left_intact() {
    for code in ["polkadot", "matrix"] {
        let scratch = Scratch::new();
        let data: Vec<_> = (0..10_001u32).map(|position| (position * 7) as u8).collect();
        let (dir, out) = (scratch.path("chunks"), scratch.path("out"));
        ok(&[
            "erasure",
            "encode",
            &scratch.file("data", &data),
            "--validators",
            "10",
            "--code",
            code,
            "--out",
            &dir,
        ]);
        (0..5).for_each(|index| fs::remove_file(format!("{dir}/chunk-0000{index}")).unwrap());
        fs::write(format!("{dir}/chunk-00005"), "damaged").unwrap();
        ok(&["erasure", "recover", &dir, "--out", &out]);
        assert_eq!(fs::read(&out).unwrap(), data);
        fs::remove_file(format!("{dir}/chunk-00006")).unwrap();
        assert_fails(&["erasure", "recover", &dir], 1, "needs 4 different chunks, and there are 3");
    }
}

#[test]
fn validation_code_runs_in_each_of_its_forms_and_refuses_a_forged_block() {
    let (scratch, para) = (Scratch::new(), ParaId(2000));
    let data = PersistedValidationData {
        parent_head: genesis_head(para),
        max_pov_size: 1 << 20,
        ..Default::default()
    };
    let mut collator = SampleCollator::new(para, 0);
    let (honest, forged) = (collator.collate(&data).unwrap(), collator.collate_forged(&data).unwrap());
    let (wasm, head) = (validation_code().0, to_hex(&data.parent_head.0));
    let compressed = baton_executor::compression::compress(&wasm).unwrap();
    for file in
        [scratch.file("wasm", &wasm), scratch.file("hex", to_hex(&wasm)), scratch.file("zstd", compressed)]
    {
        let result =
            ok(&["pvf", "run", &file, "--parent-head", &head, "--block-data", &to_hex(&honest.pov.0)]);
        assert_eq!(result["head_data"], to_hex(&honest.result.head_data.0));
        assert_fails(
            &["pvf", "run", &file, "--parent-head", &head, "--block-data", &to_hex(&forged.pov.0)],
            1,
            "trapped",
        );
    }
    assert_fails(
        &["pvf", "run", &scratch.file("junk", "no code"), "--parent-head", "0x", "--block-data", "0x"],
        2,
        "CODE",
    );
}

#[test]
fn a_random_run_replays_in_another_process() {
    let runs = ok(&["sim", "--random", "--seeds", "3..5"]);
    assert_eq!(ok(&["sim", "--random", "--seed", "4"])["runs"][0], runs["runs"][1]);
    assert_ne!(runs["runs"][0]["digest"], runs["runs"][1]["digest"]);
}

#[test]
fn a_violation_exits_1_and_is_in_the_report() {
    let scratch = Scratch::new();
    let scenario = "paras = 0\nslots = 8\nrecovery_slots = 1\n[[fault]]\nkind = \"crash\"\nnodes = [0, 1]\n";
    let page = scratch.path("page.html");
    assert_fails(&["sim", &scratch.file("stall.toml", scenario), "--report", &page], 1, "finality-stalled");
    assert!(fs::read_to_string(page).unwrap().contains("FinalityStalled"));
}
