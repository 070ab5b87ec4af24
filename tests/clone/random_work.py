"""Makes up a history, and shell commands to run in a clone of it. Few names make many clashes."""

import os
import random
import shlex
from pathlib import Path

from tests.support.git import git

DIRECTORIES = ["a", "b", "a/b", "a/b/c", "b/a", "odd é"]
NAMES = ["a", "b", "c", "f.c", "g.c", "h.txt", "x.o", "run.bat", "-dash"]
RULES = {
    ".gitignore": ["*.o\n", "c/\n", "*.o\n!x.o\n", "/b\n*.txt\n"],
    ".gitattributes": ["*.c diff=cpp\n", "*.txt merge=union\n"],
}
BRANCHES = ["main", "one", "two"]
SUBMODULE = "lib"
SETTINGS = [
    *("feature.manyFiles true", "core.splitIndex true", "core.untrackedCache false"),
    *("status.showUntrackedFiles all", "submodule.recurse true", "core.fileMode false"),
    *("core.preloadIndex false", "checkout.workers 2", "merge.autoStash true"),
]

# In each, {path} is a name that exists, {file} and {directory} are such names of that type, {new}
# is any name, {commit} is any commit, and {line} is a text that has not been used before.
EDITS = [
    "echo {line} >>{file}",
    "echo {line} >>{file}",
    "sed -i '{digit}s/.*/{line}/' {file}",
    "sed -i '{digit}s/.*/{line}/' {file}",
    "printf X | dd of={file} conv=notrunc status=none",
    "cp {file} .git/kept && echo {line} >{same} && git status -s && cat .git/kept >{same}",
    ": >{file}",
    'mkdir -p "$(dirname {new})" && echo {line} >{same}',
    "echo {line} >{directory}/{name}",
    "printf {rules} >{directory}/.gitignore",
    "mkdir -p {new}",
    "rm -r {path}",
    "rm -r {path} && echo {line} >{same}",
    "rm -r {path} && mkdir {same} && echo {line} >{same}/{name}",
    "mv -T {path} {new}",
    "mv -T {path} {path}",
    "mv -T {path} aside && git status -s && mv -T aside {same}",
    "cp -aT {file} {new}",
    "ln -sfT {name} {new}",
    "ln -T {file} {new}",
    "chmod +x {file}",
    "chmod -x {file}",
    "touch -h {path}",
]
CHANGES = [
    "git add -A",
    "git add -u",
    "git add {path}",
    "git add -N {path}",
    "git add -A && git commit -m {line}",
    "git add -A && git commit -m {line}",
    "git commit -am {line}",
    "git commit -m {line} {path}",
    "git commit --amend -m {line}",
    "git rm -r {path}",
    "git rm -rf --cached {path}",
    "git mv {path} {new}",
    "git restore {path}",
    "git restore --staged {path}",
    "git restore -SW --source={commit} {directory}",
    "git checkout -- .",
    "git checkout {commit} -- {path}",
    "git switch {branch}",
    "git switch {branch}",
    "git switch -m {branch}",
    "git switch -C {branch} {commit}",
    "git checkout -f {branch}",
    "git checkout -q {commit}",
    "git reset {commit}",
    "git reset --soft {commit}",
    "git reset --keep {commit}",
    "git reset --merge",
    "git reset --hard",
    "git reset --hard {commit}",
    "git clean -fd",
    "git clean -fdx {directory}",
    "git stash",
    "git stash -u",
    "git stash -k",
    "git stash -- {path}",
    "git stash pop",
    "git stash pop --index",
    "git merge {commit}",
    "git merge --squash {commit}",
    "git cherry-pick {commit}",
    "git revert {commit}",
    "git rebase {commit}",
    "git rebase --autostash {commit}",
    "git rebase --apply {commit}",
    "git diff HEAD {commit} | git apply --index",
    "git format-patch -1 --stdout {commit} | git am -3",
    "git pull --no-rebase origin {branch}",
    "git pull --rebase --autostash origin {branch}",
    "git push -q ../pushed.git +HEAD:refs/heads/{branch} && git -C ../pushed.git fsck",
    "git update-index --really-refresh",
    "git -c core.fsmonitor=false add {path}",
    "git submodule update",
    "git reset --hard --recurse-submodules {commit}",
    "git stash -a",
    "git add -p <../answers",
    "git checkout -p {commit} <../answers",
    "git read-tree -mu {commit}",
    "git checkout-index -af",
    "git update-index --assume-unchanged {file}",
    "git ls-files -z | git update-index -z --no-assume-unchanged --stdin",
    "git update-index --index-version {version}",
    "git sparse-checkout set {folder}; git ls-files -t",
    "git sparse-checkout disable",
    "git config {setting}",
    "printf {rules} >.git/info/exclude",
    "git worktree add -q ../{line} {commit}",
    "git gc -q",
    f"echo {{line}} >>{SUBMODULE}/f.c",
    f"git -C {SUBMODULE} commit -am {{line}}",
    f"git -C {SUBMODULE} reset --hard",
]
QUESTIONS = [
    "git status --porcelain=v2 --branch",
    "git status --porcelain=v2 --ignored",
    "git status -s -uall",
    "git status -s {directory}",
    "git -C {directory} status -s",
    "git diff",
    "git diff --cached",
    "git diff HEAD",
    "git diff --stat {commit}",
    "git diff {commit} {commit}",
    "git describe --always --dirty",
    "git log -3 -p --graph",
    "git log --oneline --follow -- {file}",
    "git blame -- {file}",
    "git grep -c 1 {commit} -- {directory}",
    "git grep -c 1 -- {directory}",
    "git ls-files -o --exclude-standard",
    "git ls-files -s",
    "git clean -ndx",
    "cat {file}",
]
# By the file in .git that says that git has stopped half way.
UNFINISHED = {
    "rebase-merge": "rebase",
    "rebase-apply/rebasing": "rebase",
    "rebase-apply/applying": "am",
    "MERGE_HEAD": "merge",
    "CHERRY_PICK_HEAD": "cherry-pick",
    "REVERT_HEAD": "revert",
}
REMOUNTS = ["unmount", "kill"]


class RandomWork:
    def __init__(self, seed):
        self._random = random.Random(seed)
        self._lines = 0

    def _line(self):
        self._lines += 1
        return f"line{self._lines}"

    def _new(self):
        folder = self._random.choice(["", *DIRECTORIES])
        return os.path.join(folder, self._random.choice(NAMES))

    def make_history(self, repository, library):
        """Commits on each branch in turn. `library` becomes a submodule of all."""
        choice, versions = self._random.choice, []
        for number in range(2):
            self._import(library, "main", {"f.c": ("644", f"{number}\n")}, number)
            versions.append(library.git("rev-parse", "main"))
        modules = f'[submodule "{SUBMODULE}"]\npath = {SUBMODULE}\nurl = ../{library.path.name}\n'
        first = {".gitmodules": ("644", modules), SUBMODULE: ("160000", versions[0])}
        first[".gitattributes"] = "644", "*.bat text eol=crlf\n"
        trees = {"main": first}
        for number in range(12):
            branch = choice(BRANCHES) if number > 1 else "main"
            parent = branch if branch in trees else "main"
            tree = trees[branch] = dict(trees[parent])
            for _ in range(5 if number else 50):
                self._change(tree)
            if self._random.random() < 0.1:
                tree[SUBMODULE] = "160000", choice(versions)
            self._import(repository, branch, tree, number, parent)

    def _change(self, tree):
        choice, chance = self._random.choice, self._random.random()
        old = choice([path for path in tree if path != SUBMODULE and path[0] != "."] or [None])
        text = "".join(f"{self._line()}\n" for _ in range(9))
        if old and chance < 0.3 and tree[old][0] != "120000":
            lines = tree[old][1].splitlines(keepends=True) or [""]
            if not old.endswith(tuple(RULES)):
                lines[self._random.randrange(len(lines))] = f"{self._line()}\n"
            tree[old] = tree[old][0], "".join(lines)
            return
        path, made = self._new(), ("644", text)
        if old and chance < 0.4:
            made = tree.pop(old)
        elif chance < 0.55:
            made = choice([("755", text), ("644", ""), ("120000", choice(NAMES))])
        elif chance < 0.65:
            name = choice(list(RULES))
            path, made = f"{choice(DIRECTORIES)}/{name}", ("644", choice(RULES[name]))
        clashes = [p for p in tree if p.startswith(f"{path}/") or path.startswith(f"{p}/")]
        if len(clashes) < 3:
            for each in clashes:
                del tree[each]
            tree[path] = made

    def _import(self, repository, branch, tree, number, parent="main"):
        lines = [f"commit refs/heads/{branch}"]
        lines += [f"committer t <t@example.invalid> {1_500_000_000 + number} +0000"]
        lines += [_data(f"Change {number}"), *[f"from refs/heads/{parent}^0"] * bool(number)]
        lines.append("deleteall")
        for path, (mode, text) in tree.items():
            is_module = mode == "160000"
            lines += [f"M {mode} {text if is_module else 'inline'} {path}"]
            lines += [_data(text)] * (not is_module)
        repository.git("fast-import", given="\n".join([*lines, ""]).encode())

    def next_step(self, real):
        """Returns a command that suits the state of the real clone, or one of `REMOUNTS`."""
        choice, chance = self._random.choice, self._random.random()
        stopped = [name for mark, name in UNFINISHED.items() if (real / ".git" / mark).exists()]
        if stopped and self._random.random() < 0.4:
            return choice([f"git {stopped[0]} --abort", f"git add -A; git {stopped[0]} --continue"])
        if chance < 0.04:
            return choice(REMOUNTS)
        pattern = choice(EDITS if chance < 0.34 else CHANGES if chance < 0.72 else QUESTIONS)
        return pattern.format_map(_Words(self, real))

    def word(self, kind, real):
        choice = self._random.choice
        match kind:
            case "line":
                return self._line()
            case "digit":
                return choice("123456789")
            case "version":
                return choice("24")
            case "setting":
                return choice(SETTINGS)
            case "folder":
                return choice(DIRECTORIES)
            case "name":
                return f"./{choice(NAMES)}"
            case "new":
                return f"./{self._new()}"
            case "rules":
                return choice(RULES[".gitignore"])
            case "branch":
                return choice(BRANCHES)
            case "commit":
                listed = git("rev-list", "--branches", "--remotes", cwd=real).decode().split()
                return choice([choice(sorted(listed))[:10], "origin/main", "HEAD~"])
        tests = {"path": bool, "file": Path.is_file, "directory": Path.is_dir}
        found = [
            f"./{path.relative_to(real)}"
            for path in _paths_in(real)
            if tests[kind](path) and (kind == "path" or not path.is_symlink())
        ]
        return choice(found + ["."] * (kind == "directory") or ["./a"])


class _Words:
    """Fills in a pattern, in which {same} repeats its first path."""

    def __init__(self, work, real):
        self._work, self._real, self._first = work, real, None

    def __getitem__(self, kind):
        if kind == "same":
            return self._first
        word = self._work.word(kind, self._real)
        word = word if kind == "setting" else shlex.quote(word)
        if kind in ("path", "file", "new"):
            self._first = self._first or word
        return word


def _paths_in(directory):
    for path in sorted(directory.iterdir()):
        if path.name not in (".git", ".gitmodules", ".gitattributes", SUBMODULE):
            yield path
            if path.is_dir() and not path.is_symlink():
                yield from _paths_in(path)


def _data(text):
    return f"data {len(text.encode())}\n{text}"
