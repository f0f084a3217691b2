// The page keeps the trials that it has loaded, and asks only for later ones. So it must load again
// when the server has found that earlier ones are gone. Meanwhile it shows any outage.
const POLL_MILLISECONDS = 2000;
const notice = document.getElementById("windtune-notice");
const usualNotice = notice.textContent;

async function poll() {
  try {
    const answer = await (await fetch(`${location.origin}/api/windtune/generation`)).json();
    const isStale = "generation" in answer && answer.generation !== notice.dataset.generation;
    const isEditingNote = document.querySelector("textarea") !== null;
    if (isStale && !isEditingNote) location.reload();
    notice.textContent = answer.reason ?? usualNotice;
  } catch {
    notice.textContent = "The dashboard's server does not answer.";
  }
  setTimeout(poll, POLL_MILLISECONDS);
}

poll();
