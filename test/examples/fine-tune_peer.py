"""Makes a small GPT-2 folder with transformers, then judges each tuned folder whose path arrives on standard input."""

import json
import shutil
import sys
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file
from tokenizers import ByteLevelBPETokenizer
from transformers import AutoModelForCausalLM, AutoTokenizer, GPT2Config, GPT2LMHeadModel, GPT2Tokenizer, logging

logging.set_verbosity_error()
logging.disable_progress_bar()
torch.set_num_threads(1)
torch.manual_seed(0)
root = Path(sys.argv[1])
text = (root / "text.txt").read_text()
LENGTH = 16

pairs = ByteLevelBPETokenizer()
pairs.train_from_iterator([text], vocab_size=270, special_tokens=["<|endoftext|>"], show_progress=False)
learned = json.loads(pairs.to_str())["model"]
GPT2Tokenizer(learned["vocab"], [tuple(pair) for pair in learned["merges"]]).save_pretrained(root / "new")
sizes = {"vocab_size": 270, "n_positions": LENGTH, "n_embd": 32, "n_layer": 2, "n_head": 4, "initializer_range": 0.2}
config = GPT2Config(**sizes, embd_pdrop=0, attn_pdrop=0, resid_pdrop=0, bos_token_id=0, eos_token_id=0)
GPT2LMHeadModel(config).save_pretrained(root / "new")

# As OpenAI's own folder is laid out: no prefix, masks among the weights, dropout, and no tokenizer_config.json.
shutil.copytree(root / "new", root / "old", ignore=shutil.ignore_patterns("tokenizer_config.json"))
weights = {name.removeprefix("transformer."): each for name, each in load_file(root / "new/model.safetensors").items()}
save_file({**weights, "h.0.attn.bias": torch.ones(1, 1, LENGTH, LENGTH).tril()}, root / "old/model.safetensors")
config.update({"embd_pdrop": 0.1, "attn_pdrop": 0.1, "resid_pdrop": 0.1})
config.save_pretrained(root / "old")


def load(folder):
    model, problems = AutoModelForCausalLM.from_pretrained(folder, output_loading_info=True)
    assert not any(problems.values()), problems
    tokens = torch.tensor(AutoTokenizer.from_pretrained(folder)(text).input_ids)
    samples = tokens.unfold(0, LENGTH + 1, LENGTH)
    return model, lambda: torch.nn.functional.cross_entropy(model(samples[:, :-1]).logits.mT, samples[:, 1:])


# Ten steps on the whole text, as the example is to take them.
model, loss_of = load(root / "new")
optimizer = torch.optim.AdamW(model.parameters(), 0.003)
losses = []
for _ in range(10):
    optimizer.zero_grad()
    loss = loss_of()
    loss.backward()
    torch.nn.utils.clip_grad_norm_(model.parameters(), 1)
    optimizer.step()
    losses.append(loss.item())
print(json.dumps([*losses, loss_of().item()]), flush=True)

for line in sys.stdin:
    print(load(line.strip())[1]().item(), flush=True)
