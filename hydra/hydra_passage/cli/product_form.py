"""`hydra product-form`"""

import hydra_passage as hp
from hydra_passage.cli import flags, values
from hydra_passage.cli.command import model_command
from hydra_passage.cli.flags import Flag
from hydra_passage.results import product_form

COMMAND = model_command(
    flags=[
        *flags.MODEL,
        flags.MEASURES[0],
        Flag("--write-reversed", "FILE", "write the reversed system as automata", values.path, section="output"),
        Flag(
            "--write-perturbed", "FILE", "write the system with the proposed self-loops", values.path, section="output"
        ),
        flags.PLOT,
        *flags.OUTPUT,
    ],
    examples=[
        "hydra product-form configs/tandem-automata.toml --measure n --measure 'n + m > 5'",
        "hydra product-form configs/erlang-automata.toml --write-perturbed perturbed.toml",
    ],
    compute=lambda model, args: hp.product_form(model, **flags.keywords(args)),
    show=product_form.text,
)
