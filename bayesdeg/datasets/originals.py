"""Get the authors' original data files: from a local folder, the cache or a download."""

from __future__ import annotations

import hashlib
import importlib
import os
from pathlib import Path
from typing import Any

import pandas as pd

from bayesdeg.errors import DataError
from bayesdeg.files import cache_folder

HOST = "https://raw.githubusercontent.com"

_ADDT = "cran/ADDT/cc65fd0604f7071cd692bd431192ab6b6e1b88c1/data"
_BAPRESTOPRO = "cran/BaPreStoPro/f3e8f06b07ec4b4ca0be9de3d481734d5e154c31/data"
_EXPIREST = "cran/expirest/525a035da429f0e3a906319e97f8c9e9ace0f353/data"
_SMRD = "Auburngrads/SMRD.data/e1bd42d8ac9ef6b329e1941b87ae91430d73e431/data"
_SPREDA = "cran/SPREDA/ac0af27e65cd6d477f6f0c18fdd978388dbc0e56/data"
_TEDSDS = "oluies/tedsds/a5dabc4656bd979070fb64c58d74cabade1384e5/data"
_KNEEPOINT = (
    "valentinsulzer/kneepoint-review/dd68204ab8e58bd3b81ac3453b1b07bf9402e175/code/data/variability"
)

# Each file's repository, commit and folder, and its SHA-256.
FILES = {
    "AdhesiveBondB.rda": (
        _ADDT,
        "064fdc59cea665bf55a6371eadf59133482328a34c3ce73d0b193335258ee8a4",
    ),
    "AdhesiveFormulationK.RData": (
        _ADDT,
        "36d5783efbf3b17232e4bc842ce42c7f6f335b4def56f1a785b2287eafde9a9b",
    ),
    "SealStrength.rda": (_ADDT, "aa4036e000235c73b3a41ef939562e0e14c8545d05150965af07bc7fe7e512eb"),
    "Coatingenv.rda": (_SPREDA, "2725fbc9d22c33350cb2b8692f3a98432eb771b62e3766448375810ca1dfbbf8"),
    "Coatingout.rda": (_SPREDA, "c3215842fe5ad17cf797dd3bb14f009fa899211e16e533e2bc33181bc7aea6b2"),
    "Prod2.fai.dat.rda": (
        _SPREDA,
        "865480088e196c13a85981937418948723946335f055d10a2432498ef5fcb40e",
    ),
    "Prod2.xt.dat.rda": (
        _SPREDA,
        "5b67428ebbf3883ed4ff8038ee34b837a292c263578078c5e22a08cde9961098",
    ),
    "bearingcage.rda": (_SMRD, "647550b3a07b0616da6a58c1277f60ed90a611fe25d04d771501ff180d083075"),
    "devicea.rda": (_SMRD, "191bb9176711351f4810b6c3e5bb28f2f9a8e5eef7f77825b22889e4c429ce5c"),
    "deviceg.rda": (_SMRD, "0f70c65f24f7f9d87a3c52771d626edb083efc48c9ef11169e250cdcd6842761"),
    "exp1.RData": (_EXPIREST, "01e372086974f8f0d2205742c9cd5b01374a1465d2afb3ac3291e58db67289e7"),
    "exp3.RData": (_EXPIREST, "37e36205ae0b729d8b14ea79eb0937b5efd51cad66e845852b3ae969e29e993d"),
    "heatexchanger.rda": (
        _SMRD,
        "48f83ce7f513a5e6d2f177621c7733f4694c178507a464241472ca396a25056f",
    ),
    "gaaslaser.rda": (_SMRD, "ad39b0c49c5a6855d6a4478dcf60ea6d0d7caf8b74174899af4d0a9a5939ae90"),
    "harris2017.xlsx": (
        _KNEEPOINT,
        "c398136fe6c0fcc16559ddd3d35122a2c5ca16cf1ef94d62467aa8a164e2794a",
    ),
    "metalwear.rda": (_SMRD, "41df697ec530b7661c94a886391a2d6199ee00e6fbf781912f688f1507f1d529"),
    "resistor.rda": (_SMRD, "3f125dbca64da35ab4900d661760a8da2b95ac61e0a5ba6f326e5d7f22210e28"),
    "shock.rda": (_SPREDA, "5b82a55698ca3ce07a1cb34f228268b6eb92f88bc1c97b888a3a80b5c19440d2"),
    "testdata.rda": (_SPREDA, "15b8e3cb63ad24a7cbcdebe19b7e0d8e0ced83acbcdf7180810d7aa2239918c5"),
    "Virkler.RData": (
        _BAPRESTOPRO,
        "7d7c045ec72859e72ae5fec84dea13528d1c4a9b27e6b01f690c16ab94bf3a77",
    ),
    "RUL_FD001.txt.gz": (
        _TEDSDS,
        "831ec48d510ec1c5b542b8a3fcf3388b6c88bf95cc801d37cfd2edb104640017",
    ),
    "RUL_FD004.txt.gz": (
        _TEDSDS,
        "a6b71b82a8d8a1dc16c3ecaba53911fc6cd2aee0feef3581a8c32098292fba0e",
    ),
    "test_FD001.txt.gz": (
        _TEDSDS,
        "9bc5ed28f8181a62938a025b56baf1f3a83bfa972906301e8220ed6c30b69518",
    ),
    "test_FD004.txt.gz": (
        _TEDSDS,
        "025dc23b0de7841cb2b43c9f5f2d7835c105f4a033d6bee4073c227ce9d2f768",
    ),
    "train_FD001.txt.gz": (
        _TEDSDS,
        "d0ce25b14e892e2483809dd000ca1f8d7e318d1c9ac6a8055926f08265ace70a",
    ),
    "train_FD004.txt.gz": (
        _TEDSDS,
        "73f72d44ca87a1b7ae539205a1605483537bc7c4bfa2c0af0b9d4782eabcfc49",
    ),
}


def read_original(file: str) -> pd.DataFrame:
    """Return the one table in an original R file."""
    (table,) = _extra("rdata").read_rda(locate(file), default_encoding="utf-8").values()
    return table.rename(columns=str).reset_index(drop=True)


def locate(file: str) -> Path:
    """Return a copy of the file whose hash is right, downloading it on first use."""
    folder, digest = FILES[file]
    url = f"{HOST}/{folder}/{file}"
    local = os.environ.get("BAYESDEG_DATA")
    if local:
        path = Path(local).expanduser() / file
        if not path.is_file():
            raise DataError(f"BAYESDEG_DATA names {local}, which has no {file}. It is at {url}.")
        if hashlib.sha256(path.read_bytes()).hexdigest() != digest:
            raise DataError(f"{path} is not the published file: its hash differs. Get {url}.")
        return path
    pooch = _extra("pooch")
    try:
        return Path(pooch.retrieve(url, f"sha256:{digest}", file, cache_folder() / "data"))
    except (OSError, ValueError) as error:
        raise DataError(
            f"Could not download {url}: {error}\nIf this machine is offline, copy the file "
            "into a folder and set BAYESDEG_DATA to that folder."
        ) from error


def _extra(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This data set needs bayesdeg's extra 'data', and {module} is missing. "
            "Run: pip install pooch rdata"
        ) from error
