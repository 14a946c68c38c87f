import hashlib
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pandas as pd
import pytest
import rdata

import bayesdeg as bd
from bayesdeg.datasets import originals

# Rows and columns, as the papers and the files' documentation count them.
SHAPES = {
    "virkler": (68 * 164, "specimen cycles crack_mm"),
    "gaas_laser": (15 * 17, "unit hours increase"),
    "carbon_resistors": (116, "resistor kilohours increase celsius"),
    "metal_wear": (96, "unit cycles microns grams"),
    "harris_cells": (2400, "cell cycle capacity"),
    "nist_coating_damage": (930, "specimen day damage"),
    "nist_coating_covariates": (3865, "specimen day UV TEMP RH"),
    "nist_coating_weather": (676, "day UV TEMP RH"),
    "nist_coating_starts": (36, "specimen start"),
    "product2_lifetimes": (1800, "unit time failed"),
    "product2_covariates": (80_552, "unit time x1"),
    "shock_absorbers": (38, "km failed"),
    "bearing_cage": (25, "hours event count"),
    "heat_exchanger": (9, "after by count plant"),
    "device_a": (37, "hours event count celsius"),
    "device_g": (30, "kilocycles mode"),
    "drug_potency": (53, "batch month potency"),
    "drug_moisture": (33, "batch month moisture"),
    "transformers": (710, "age failed entry_age group"),
    "adhesive_bond_b": (82, "celsius weeks strength"),
    "seal_strength": (210, "celsius weeks strength"),
    "formulation_k": (100, "celsius weeks strength"),
}
ENGINES = "engine cycle altitude mach throttle " + " ".join(f"s{i}" for i in range(1, 22))
for subset, rows in {
    "fd001": (20_631, 100, 13_096, 100),
    "fd004": (61_249, 249, 41_214, 248),
}.items():
    names = [f"cmapss_{subset}{part}" for part in ("", "_lives", "_test", "_test_lives")]
    SHAPES |= zip(names, zip(rows, [ENGINES, "engine cycle failed"] * 2, strict=True), strict=True)


def test_bundled_cracks_carry_their_credit():
    table = bd.datasets.load("lu_meeker_fatigue")
    assert table["specimen"].nunique() == 21
    assert "Lu and Meeker" in table.attrs["credit"]
    assert set(bd.datasets.catalogue().index) == {"lu_meeker_fatigue", *SHAPES}


def test_unknown_name_lists_the_known():
    with pytest.raises(ValueError, match="virkler"):
        bd.datasets.load("cracks")


@pytest.mark.published
@pytest.mark.parametrize("name", SHAPES)
def test_shapes(name):
    table = bd.datasets.load(name)
    assert (len(table), " ".join(table)) == SHAPES[name]
    assert table.drop(columns="by", errors="ignore").notna().all(axis=None)


@pytest.mark.published
def test_facts_from_the_papers():
    load = bd.datasets.load
    assert load("product2_lifetimes")["failed"].sum() == 69
    assert (load("formulation_k")["weeks"] == 0).sum() == 10
    assert load("cmapss_fd001_test_lives")["cycle"].tolist()[:2] == [31 + 112, 49 + 98]
    assert load("adhesive_bond_b")["weeks"].max() == 16
    assert {597, 806, 1153} < set(load("nist_coating_weather")["day"]) - set(range(598, 806))


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serve a made-up shock.rda on the loopback interface, in place of the real host."""
    file = tmp_path / "served/repository/data/shock.rda"
    file.parent.mkdir(parents=True)
    rdata.write_rda(file, {"shock": pd.DataFrame({"Distance": [5.0, 7.0], "Censor": [1.0, 0.0]})})
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(originals, "HOST", f"http://127.0.0.1:{httpd.server_port}")
        digest = hashlib.sha256(file.read_bytes()).hexdigest()
        monkeypatch.setitem(originals.FILES, "shock.rda", ("repository/data", digest))
        monkeypatch.delenv("BAYESDEG_DATA", raising=False)
        monkeypatch.setenv("BAYESDEG_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield file
        httpd.shutdown()


def test_download_is_cached_and_a_damaged_copy_replaced(server, tmp_path):
    assert bd.datasets.load("shock_absorbers").values.tolist() == [[5, 1], [7, 0]]
    (tmp_path / "cache/data/shock.rda").write_bytes(b"damaged")
    assert len(bd.datasets.load("shock_absorbers")) == 2
    server.unlink()
    assert len(bd.datasets.load("shock_absorbers")) == 2


def test_wrong_or_missing_download_is_refused_and_not_kept(server, tmp_path):
    server.write_bytes(b"something else")
    with pytest.raises(bd.DataError, match="SHA256 hash"):
        bd.datasets.load("shock_absorbers")
    server.unlink()
    with pytest.raises(bd.DataError, match=r"(?s)404.*BAYESDEG_DATA"):
        bd.datasets.load("shock_absorbers")
    assert not list(tmp_path.glob("cache/data/*"))


def test_local_folder_is_checked_too(server, monkeypatch):
    monkeypatch.setenv("BAYESDEG_DATA", str(server.parent))
    assert len(bd.datasets.load("shock_absorbers")) == 2
    with pytest.raises(bd.DataError, match="has no Virkler"):
        bd.datasets.load("virkler")
    server.write_bytes(b"something else")
    with pytest.raises(bd.DataError, match="hash differs"):
        bd.datasets.load("shock_absorbers")


def test_missing_extra_is_named(server, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(ImportError, match="extra 'data'"):
        bd.datasets.load("shock_absorbers")
