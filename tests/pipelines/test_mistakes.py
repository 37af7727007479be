"""A user's mistake ends in one message and a non-zero exit, before any fit."""

import pytest

from mtc.project import folder as project
from mtc.runtime.errors import InputError


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--params=rank=5", "Did you mean 'options.rank'"),
        ("--params=optoins.rank=5", "Did you mean 'options'"),
        ("--params=options.rnak=5", "Did you mean 'rank'"),
        ("--params=options=5", "holds settings"),
        ("--params=options.rank=0", "'rank' must be a whole number"),
        ("--params=mask.fraction=5", "Write 5% as 0.05"),
        ("--params=methods=[mtc,rakng]", "Did you mean 'raking'"),
        ("--params=methods=[]", "'methods' is empty"),
        ("--params=methods=mtc,raking", "'mtc,raking'"),
        ("--params=horizon=-1", "'horizon' must be"),
        ("--params=horizon=34", "leaves too little"),
        ("--params=scheduler=3", "'scheduler' must be"),
        ("--params=source.kind=gcs", "Did you mean 'gcss'"),
        ("--params=source.gcss.levl=state", "Did you mean 'level'"),
        ("--params=source.gcss.level=state", "Set 'level' to 'county'"),
        ("--params=source.simulated.n_day=3", "Did you mean 'n_days'"),
        ("--params=source.simulated.n_days=many", "'n_days' must be"),
        ("--params=source.path=missing.csv", "No file matches 'missing.csv'"),
        ("--params=source.path=pyproject.toml", "pyproject.toml"),
        ("--params=views=[stat]", "Did you mean 'state'"),
        ("--params=views=[[week,month]]", "each of another mode"),
        ("--params=date_groups.week=fortnight", "Unknown date rule"),
        ("--params=known_maps=[month]", "Unknown map in 'known_maps'"),
        ("--params=experiments.studies=[map]", "Did you mean 'maps'"),
        ("--params=experiments.fractions=[2]", "'fraction' must be"),
        ("--params=recovery.method=oracle-cpd", "yardstick"),
        ("--params=rank", "Write name=value"),
        ("--params=views=[state", "[state"),
        ("--pipeline=experiments --params=experiments.horizon=34", "leaves too little"),
        ("--pipeline=recovery --params=recovery.observed=missing.csv", "missing.csv"),
        ("--pipeline=recovery --params=recovery.maps=map.csv", "Name your tables"),
        ("--pipeline=completoin", "completion"),
        ("--pipeline=fitting", "Run the earlier stages first"),
        ("--pipeline=tensor --load-versions=source:yesterday", "does not exist"),
        ("--env=gcs", "gcs"),
        ("--env=brazil", "'source.path'"),
        ("--nodes=nothing", "nothing"),
        ("--runner=ThreadRunner", "ThreadRunner is not supported"),
        ("--runner=ParallelRunner", "ParallelRunner is not supported"),
        ("--runner=Fast", "Fast"),
        ("--fast", "--fast"),
    ],
)
def test_a_mistake_is_named(tiny, flags, message):
    outcome = tiny.attempt(*flags.split())
    assert outcome.status in (1, 2)
    assert message in outcome.err
    assert "Traceback" not in outcome.err
    assert not tiny.versions("*_trial.mtc")
    assert not tiny.statuses()


def test_broken_yaml_is_named(tiny):
    (tiny.folder / "conf/local/parameters.yml").write_text("options: [1\nmask: 2")
    outcome = tiny.attempt()
    assert outcome.status == 1
    assert "parameters.yml" in outcome.err


def test_init_keeps_edits_restores_deletions_and_leaves_other_projects_alone(tiny, tmp_path):
    edited, deleted = (tiny.folder / f"conf/base/parameters{n}.yml" for n in ("", "_masking"))
    edited.write_text("methods: mtc\nscheduler: null")
    deleted.unlink()
    tiny.configure({"horizon": 4})
    assert "`mtc init` restores" in tiny.attempt().err
    project.init(tiny.folder)
    assert deleted.exists()
    assert edited.read_text().startswith("methods: mtc")
    (tmp_path / "pyproject.toml").write_text("[project]\nname = 'other'")
    with pytest.raises(InputError, match="another project"):
        project.init(tmp_path)
