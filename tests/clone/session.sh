# A day's work. `again` mounts the clone anew, if it is one.
show() {
    echo "== $*"
    "$@" || echo "failed with $?"
    git status --porcelain=v2 --branch --ignored
}
files() {
    find . -mindepth 1 -name .git -prune -o -printf '%y %m %p %l\n' | sort
    find . -name .git -prune -o -type f -exec sha256sum {} + | sort
}
show git status
show git log --all --decorate --stat
show git describe --dirty
show git blame src/main.c
show git branch -avv
show git submodule status
files

sed -i 's/^1$/one/' src/main.c
printf 'three\r\n' >>scripts/run.bat
echo more >>src/version.h
touch src/main.o src/deep/debug.log src/deep/new.c docs empty scripts/run.ps1
chmod -x scripts/run.sh
rm 'odd name'/*
show git diff
show git describe --dirty
show git stash -u
show git stash pop
show git add -A
show git commit -m Edits
show git merge origin/clash
show git diff
show git diff HEAD
show git diff --stat HEAD~2
show git diff-index --name-status HEAD
show git merge --abort
show git switch topic
show git rebase main
git add -A
show env GIT_EDITOR=true git rebase --continue
files
show git switch main
show git merge --no-ff topic -m Merged
again
show git reset HEAD~2
show git clean -fdx
show git reset --hard
show git reset --hard topic
files

mkdir -p made/below && echo a >made/below/a
show git status --short
mv src src.old && mv made src
show git status --short --untracked-files=normal
again
show git status --short
rm -r src && mv src.old src
echo added >added && git add added && rm added
echo untracked >docs/untracked && git status --short && rm docs/untracked
rm README && mkdir README && rm -r scripts && echo file >scripts
again
show git status --short
show git reset --hard
show git mv docs manual
show git commit -m Moved manual docs
show git checkout v1.0 -- docs
show git commit -m Restored

echo two >>vendor/library/library.c
show git diff
show git -C vendor/library commit -am Two
show git -C vendor/library log --oneline HEAD
show git submodule update

git clone -q "$(git remote get-url origin)" ../other
(cd ../other && echo theirs >>README && git commit -qam Theirs && git push -q)
show git pull --rebase
show git push
git -C ../origin.git log --format='%H %T %s' main
show git gc -q
show git grep -c 1
show git worktree add -q ../added v1.0
echo changed >>../added/src/main.c
show git -C ../added status --short
git archive HEAD | sha256sum
files
