"""What only the user can decide, asked all at once."""

from dataclasses import dataclass, field

from mtc.runtime.errors import InputError


@dataclass
class Questions:
    """Detection goes on with a likely answer, so that one refusal can name all that is needed."""

    sentences: list[str] = field(default_factory=list)
    flags: list[str] = field(default_factory=list)

    def ask(self, sentence: str, *flags: str) -> None:
        """`flags` give the answer that detection goes on with."""
        self.sentences += [sentence] * (sentence not in self.sentences)
        self.flags += [each for each in flags if each not in self.flags]

    def refuse(self) -> None:
        if self.sentences:
            example = f"\nFor example: {' '.join(self.flags)}" * bool(self.flags)
            raise InputError("\n".join(self.sentences) + example) from None
