// Runs on the live page and on optuna-dashboard's pages.
const POLL_MILLISECONDS = 2000;
const notice = document.getElementById("windtune-notice");
const usualNotice = notice.textContent;
const live = document.getElementById("windtune-live");
const plainFetch = window.fetch;

// optuna-dashboard reads every answer as JSON, and so takes an empty one for a failure, as after
// "Fail Trial". Nor does it show why a new name is refused.
window.fetch = async (...request) => {
  const answer = await plainFetch(...request);
  if (answer.status === 403 && answer.url.endsWith("/rename")) {
    alert((await answer.clone().json()).reason);
  }
  return answer.status === 204 ? new Response("{}") : answer;
};

async function updateLivePage() {
  const html = await (await fetch(`${location.origin}/`)).text();
  const fresh = new DOMParser().parseFromString(html, "text/html").getElementById(live.id);
  const isSelecting = !getSelection().isCollapsed;
  if (fresh && fresh.innerHTML !== live.innerHTML && !isSelecting) {
    live.replaceChildren(...fresh.childNodes);
  }
}

// optuna-dashboard keeps the trials that it has loaded, and asks only for later ones. So it must
// load again when the server has found that earlier ones are gone.
function reloadIfStale(generation) {
  const isEditingNote = document.querySelector("textarea") !== null;
  if (generation !== notice.dataset.generation && !isEditingNote) location.reload();
}

async function poll() {
  try {
    const answer = await (await fetch(`${location.origin}/api/windtune/generation`)).json();
    notice.textContent = answer.reason ?? usualNotice;
    if (answer.generation && !live) reloadIfStale(answer.generation);
    if (answer.generation && live && !document.hidden) await updateLivePage();
  } catch {
    notice.textContent = "The dashboard's server does not answer.";
  }
  setTimeout(poll, POLL_MILLISECONDS);
}

poll();
