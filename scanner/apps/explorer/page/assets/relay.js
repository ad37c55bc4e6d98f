// Colab's proxy, and some sites' own, carry no websockets. Where one does not open, this stands in
// for it, and exchanges the same frames with relay.py through plain requests.
window.WebSocket = ((Direct) => class {
  static CONNECTING = 0
  static OPEN = 1
  static CLOSED = 3
  static PATIENCE = 10000  // milliseconds, for a proxy that neither answers nor refuses

  readyState = WebSocket.CONNECTING
  #direct
  #id
  #unsent = []
  #sending = Promise.resolve()

  constructor(url, protocols) {
    const direct = this.#direct = new Direct(url, protocols)
    const timer = setTimeout(() => direct.close(), WebSocket.PATIENCE)
    direct.binaryType = "arraybuffer"
    direct.onmessage = (event) => this.onmessage(event)
    direct.onopen = () => { clearTimeout(timer); this.#opened() }
    direct.onclose = (event) => {
      if (this.readyState != WebSocket.CONNECTING) return this.#closed(event)
      this.#direct = null
      this.#relay(protocols).catch(() => {}).then(() => this.#closed(event))
    }
  }

  send(data) {
    if (this.#direct) return this.#direct.send(data)
    const toText = (bytes) => btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""))
    this.#unsent.push(typeof data == "string" ? {text: data} : {bytes: toText(new Uint8Array(data))})
    // One request at a time keeps the frames in order.
    this.#sending = this.#sending
      .then(() => this.#unsent.length && this.#ask("send", {frames: this.#unsent.splice(0)}))
      .catch(() => this.close())
  }

  close() {
    this.#direct ? this.#direct.close() : this.#closed({code: 1000, reason: "closed"})
  }

  async #relay(protocols) {
    this.#id = (await this.#ask("open", {protocols})).id
    this.#opened()
    while (this.readyState == WebSocket.OPEN) {
      for (const {text, bytes} of (await this.#ask("receive")).frames) {
        const data = text ?? await (await fetch(`data:;base64,${bytes}`)).arrayBuffer()
        this.onmessage({data})
      }
    }
  }

  async #ask(action, fields) {
    const body = JSON.stringify({action, id: this.#id, ...fields})
    const response = await fetch(`relay${location.search}`, {method: "POST", body})
    if (!response.ok) throw new Error(response.statusText)
    return response.json()
  }

  #opened() {
    this.readyState = WebSocket.OPEN
    this.onopen()
  }

  #closed(event) {
    if (this.readyState == WebSocket.CLOSED) return
    this.readyState = WebSocket.CLOSED
    this.onclose(event)
  }
})(WebSocket)
