import java.io.*;
import java.nio.charset.StandardCharsets;
import java.security.PrivilegedActionException;
import java.security.PrivilegedExceptionAction;
import java.util.*;
import javax.security.auth.Subject;
import javax.security.auth.callback.*;
import javax.security.sasl.*;

/**
 * One side of a javax.security.sasl login, driven by jdk_sasl.ts. A request is a line with a verb
 * and base64 arguments; its answer is "ok COMPLETE DATA" or "error MESSAGE". "-" stands for null.
 */
public class JdkSasl {
  private final Map<String, String> settings = new HashMap<>();
  private Subject subject = new Subject();
  private SaslClient client;
  private SaslServer server;

  public static void main(String[] args) throws IOException {
    var input = new BufferedReader(new InputStreamReader(System.in));
    var peer = new JdkSasl();
    for (String line; (line = input.readLine()) != null;) {
      String[] words = line.split(" ", -1);
      if (words[0].equals("client") || words[0].equals("server")) peer = new JdkSasl();
      System.out.println(peer.answer(words));
    }
  }

  private String answer(String[] words) {
    try {
      byte[] data = Subject.doAs(subject, (PrivilegedExceptionAction<byte[]>) () -> run(words));
      boolean complete = client != null ? client.isComplete() : server.isComplete();
      return "ok " + complete + " " + (data == null ? "-" : Base64.getEncoder().encodeToString(data));
    } catch (PrivilegedActionException | RuntimeException error) {
      var causes = new StringBuilder("error");
      for (Throwable each = error; each != null; each = each.getCause()) causes.append(" " + each);
      return causes.toString().replaceAll("\\s+", " ");
    }
  }

  private byte[] run(String[] words) throws Exception {
    byte[] data = Base64.getDecoder().decode(words[1]);
    switch (words[0]) {
      case "client", "server":
        start(words[0], text(data));
        return null;
      case "initial":
        return client.hasInitialResponse() ? client.evaluateChallenge(data) : null;
      case "step":
        return client != null ? client.evaluateChallenge(data) : server.evaluateResponse(data);
      case "wrap":
        return client != null ? client.wrap(data, 0, data.length) : server.wrap(data, 0, data.length);
      case "unwrap":
        return client != null
            ? client.unwrap(data, 0, data.length)
            : server.unwrap(data, 0, data.length);
      case "property":
        return bytes(client != null
            ? client.getNegotiatedProperty(text(data))
            : server.getNegotiatedProperty(text(data)));
      case "authzid":
        return bytes(server.getAuthorizationID());
      default:
        throw new IllegalArgumentException(words[0]);
    }
  }

  private void start(String side, String lines) throws Exception {
    var kerberos = new HashMap<String, String>();
    for (String line : lines.split("\n")) {
      String[] pair = line.split("=", 2);
      if (pair[0].startsWith("krb5.")) kerberos.put(pair[0].substring(5), pair[1]);
      else settings.put(pair[0], pair[1]);
    }
    if (!kerberos.isEmpty()) {
      var module = new com.sun.security.auth.module.Krb5LoginModule();
      module.initialize(subject, this::handle, new HashMap<>(), kerberos);
      module.login();
      module.commit();
    }
    String mechanism = settings.get("mechanism");
    String protocol = settings.get("protocol");
    String hostname = settings.get("hostname");
    Subject.doAs(subject, (PrivilegedExceptionAction<Object>) () -> side.equals("server")
        ? (server = Sasl.createSaslServer(mechanism, protocol, hostname, settings, this::handle))
        : (client = Sasl.createSaslClient(new String[] {mechanism}, settings.get("authzid"),
            protocol, hostname, settings, this::handle)));
  }

  private void handle(Callback[] callbacks) throws UnsupportedCallbackException {
    boolean known = true;
    for (Callback callback : callbacks) {
      if (callback instanceof NameCallback name) {
        known = server == null || name.getDefaultName().equals(settings.get("user"));
        name.setName(settings.get("user"));
      } else if (callback instanceof PasswordCallback password) {
        if (known) password.setPassword(settings.get("password").toCharArray());
      } else if (callback instanceof RealmCallback realm) {
        realm.setText(Objects.requireNonNullElse(realm.getDefaultText(), ""));
      } else if (callback instanceof AuthorizeCallback authorize) {
        authorize.setAuthorized(true);
      } else {
        throw new UnsupportedCallbackException(callback);
      }
    }
  }

  private static String text(byte[] bytes) {
    return new String(bytes, StandardCharsets.UTF_8);
  }

  private static byte[] bytes(Object value) {
    return value == null ? null : value.toString().getBytes(StandardCharsets.UTF_8);
  }
}
